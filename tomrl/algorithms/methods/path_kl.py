"""Path-KL on a vehicle: the occupancy program on a gridded model, carried out on the real one."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.algorithms.base import Algorithm, BuiltIn, Setup, Transition
from tomrl.algorithms.matching import MatchedConfig, matched
from tomrl.algorithms.sac.config import Unpriced
from tomrl.algorithms.tabular import path_program
from tomrl.algorithms.tabular.path_program import Model, Path
from tomrl.policies.planned import Planned
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.vehicles.chart import Chart

_SAMPLES = 6  # Simulated moves for each cell and action.
_STARTS = 1024


@dataclasses.dataclass(frozen=True)
class Config(Unpriced):
    path_success: float = 0.9999

    trains, needs_chart = False, True


@dataclasses.dataclass(frozen=True)
class Matched(MatchedConfig, Config):
    """To follow its plan in a share p of episodes is to plan for a success of about p."""

    knobs = ("path_success",)


class PathKl(BuiltIn):
    """A step of the model is `chart.hold` real ones, and its action is their mean draw.

    Under the reference that mean is normal, so the actions are points of a standard normal. The
    vehicle shifts the reference's draws by the program's mean action in its present cell.
    """

    chart: Chart
    success: Array

    @property
    def actor(self) -> Planned:
        return Planned(self.chart)

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> Path:
        chart, (start_key, move_key) = self.chart, jax.random.split(key)
        actions = np.array(list(itertools.product(*chart.levels)), np.float32)
        shifts = jnp.asarray(actions / chart.hold**0.5)
        starts = jax.vmap(chart.vehicle.reset)(jax.random.split(start_key, _STARTS))
        cells = jax.vmap(lambda state: chart.cell(chart.vehicle.public(state)))(starts)
        model = Model(
            successors=self._successors(shifts, move_key),
            probability=jnp.full(_SAMPLES, 1 / _SAMPLES),
            log_reference=jax.nn.log_softmax(-0.5 * np.sum(actions**2, axis=1))[:, None],
            initial=jnp.bincount(cells, length=chart.size) / _STARTS,
        )
        steps = math.ceil(chart.vehicle.horizon / chart.hold)
        return path_program.solve(model, shifts.T, steps, self.success)

    def diagnostics(self, state: Path) -> dict[str, Array]:
        return {
            "multiplier": state.price,
            "evidence": state.divergence,
            "planned_success": state.success,
            "planned_divergence": state.divergence,
        }

    def deploy(self, state: Path) -> Array:
        return state.choice

    def _successors(self, shifts: Array, key: Array) -> Array:
        """[sample, action, cell]. Actions share their luck, so that none wins by it."""
        chart, vehicle, blank = self.chart, self.chart.vehicle, self.chart.vehicle.reset(key)

        def move(shift: Array, cell: Array, key: Array) -> Array:
            def step(state: Any, key: Array) -> tuple[Any, None]:
                policy = self.actor.shifted(vehicle.public(state), shift)
                return vehicle.step(state, policy.action(policy.mean), key)[0], None

            keys = jax.random.split(key, 1 + chart.hold)
            start = vehicle.sense(blank, chart.sample(cell, keys[0]), jnp.int32(0))
            end = jax.lax.scan(step, start, keys[1:])[0]
            return jnp.where(vehicle.reached(end), chart.size, chart.cell(vehicle.public(end)))

        def sample(key: Array) -> Array:
            everywhere = jnp.arange(chart.size), jax.random.split(key, chart.size)
            return jax.lax.map(lambda u: jax.vmap(move, (None, 0, 0))(u, *everywhere), shifts)

        return jax.lax.map(sample, jax.random.split(key, _SAMPLES))


def make(setup: Setup) -> Algorithm:
    return matched(PathKl(setup.scenario.chart(), setup.flags["path_success"]), setup)
