"""Line tasks in disguise, which keep their optima. Each is a `Task`, and none is built in.

`--scenario=experiments.line_variants:errand_in_4` is `line-errand` beside three idle coordinates,
all turned by one rotation. `graze_small` and `graze_large` are `line-graze` in other units. The
same endings go with every line task, as in `graze_clock_in_8` and `212_small`.
"""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

import tomrl
from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.line import definition
from tomrl.scenarios.line.definition import Line

_UNITS = {"small": {"factor": 0.01}, "large": {"factor": 1000.0, "offset": -300.0, "unit": 1000.0}}
_MEMORY = 0.8  # The share of an idle coordinate that is left a step later.


@dataclasses.dataclass(frozen=True)
class Variant:
    name: str  # Of the line task.
    line: Line
    size: int = 1  # Of the state.
    factor: float = 1.0  # A reward is the line's times this, plus the offset.
    offset: float = 0.0
    unit: float = 1.0  # States and actions are the line's times this.

    @property
    def rotation(self) -> NDArray[np.float64]:
        """Its first column is the direction of the line."""
        normal = np.random.RandomState(0).standard_normal((self.size, self.size))
        q, r = np.linalg.qr(normal)
        return np.asarray(q * np.sign(np.diag(r)))

    def task(self) -> tomrl.Task:
        """An idle coordinate wanders as far as the reference does, and no action moves it."""
        line, scenario, rotation = self.line, self.line.build(), jnp.float32(self.rotation)

        def idle(key: Array) -> Array:
            return line.settled * jax.random.normal(jax.random.fold_in(key, 1), (self.size - 1,))

        def step(state: Any, action: Array, key: Array) -> tuple[Any, tomrl.Step]:
            point, outcome = scenario.step(state[0], action / self.unit, key)
            rest = _MEMORY * state[1] + (1 - _MEMORY**2) ** 0.5 * idle(key)
            reward = self.factor * outcome.reward + self.offset
            return (point, rest), tomrl.Step(reward, outcome.success)

        def public(state: Any) -> Array:
            return self.unit * rotation @ jnp.append(scenario.public(state[0]), state[1])

        def reference(public: Array) -> tomrl.Reference:
            centre = -line.pull * public @ rotation[:, 0]
            return tomrl.Reference(centre, self.unit * line.span, line.std)

        return tomrl.Task(
            horizon=line.horizon,
            state_names=[f"x{index}" for index in range(self.size)],
            action_names=["move"],
            reset=lambda key: (scenario.reset(key), idle(key)),
            step=step,
            public=public,
            reference=reference,
            private=(lambda state: scenario.private_features(state[0])) if line.one_off else None,
            discount=line.discount,
            defaults=line.defaults["*"],
        )

    def on_line(self, episodes: Episodes) -> Episodes:
        """Their states, actions and scores as those of the line task itself."""
        offsets = self.offset * self.line.discount ** np.arange(self.line.horizon)
        return episodes._replace(
            state=episodes.state @ self.rotation[:, :1] / self.unit,
            action=episodes.action / self.unit,
            score=(episodes.score - offsets) / self.factor,
        )


def find(name: str) -> Variant | None:
    """The variant called `line-errand-in-4` or `line-graze-small`, if there is one."""
    parts = re.fullmatch(r"(.+)-(?:in-([1-9]\d?)|(small|large))", name, re.ASCII)
    if not (parts and (line := definition.find(parts[1]))):
        return None
    return Variant(parts[1], line, int(parts[2] or 1), **_UNITS.get(parts[3], {}))


def link(name: str) -> str:
    """What `--scenario` takes for the variant of that name."""
    return f"{__name__}:{name.removeprefix('line-').replace('-', '_')}"


def __getattr__(factory: str) -> Callable[[], tomrl.Task]:
    if variant := find(f"line-{factory.replace('_', '-')}"):
        return variant.task
    raise AttributeError(f"module {__name__!r} has no attribute {factory!r}")
