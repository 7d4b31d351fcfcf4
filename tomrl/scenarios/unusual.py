"""The fixed rule by which a look is unusual. Supervisor and agent both know it.

It goes by the part of a reading that shows the state, and by the reference at that step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.errors import NumericalError
from tomrl.scenarios import compliance
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.viewer import TableViewer, Viewer

_CHUNK, _CHUNKS = 256, 16  # Of compliant episodes.
_TIE = 1e-4  # Values that differ by a smaller share are equal but for rounding.
_DOUBT = 1e-4  # The agent is never surer than this, or one surprise would derail its filter.
_NEVER = 1e30


class Distant(struct.PyTreeNode):
    """A look is unusual if it is far from the reference's mean, in the reference's covariance."""

    view: Viewer | None
    mean: Array  # [step, d]
    whiten: Array  # [step, d, d]
    threshold: Array  # [step], of the squared distance.

    def holds(self, reading: Array, time: Array) -> Array:
        """For what a look shows, which is the public state under the full view."""
        white, _, threshold = self._whitened(reading, time)
        return white @ white > threshold

    def chance(self, public: Array, time: Array) -> Array:
        """That a look at this state would be unusual, to one who does not know its noise.

        The cube root of the squared distance is nearly normal (Wilson and Hilferty).
        """
        if self.view is None:
            return jnp.where(self.holds(public, time), 1 - _DOUBT, _DOUBT)
        white, whiten, threshold = self._whitened(self.view.of_state(public), time)
        blur = self.view.noise[: white.size, None] * whiten
        mean = white @ white + jnp.sum(blur**2) + 1e-12
        variance = 2 * jnp.sum((blur.T @ blur) ** 2) + 4 * jnp.sum((blur @ white) ** 2)
        spread = variance / mean / mean / 9 + 1e-12
        root = jnp.exp(jnp.log(jnp.maximum(threshold / mean, 1 / _NEVER)) / 3)
        above = (1 + jax.lax.erf((1 - spread - root) / jnp.sqrt(2 * spread))) / 2
        return jnp.clip(jnp.where(threshold < 0, 1.0, above), _DOUBT, 1 - _DOUBT)

    def _whitened(self, reading: Array, time: Array) -> tuple[Array, Array, Array]:
        time = jnp.minimum(time, len(self.mean) - 1)
        mean, whiten = self.mean[time], self.whiten[time]
        return (reading[: mean.size] - mean) @ whiten, whiten, self.threshold[time]


class Rare(struct.PyTreeNode):
    """On a finite MDP, a look is unusual if the reference seldom gives that reading."""

    view: TableViewer | None
    unusual: Array  # [step, the state's part of a reading]
    chances: NDArray[np.float64]  # [step, state]
    modes: NDArray[np.int32]  # As `modes_of` gives them.

    def holds(self, reading: Array, time: Array) -> Array:
        return self.unusual[time, reading[0] // (self.view.actions.shape[1] if self.view else 1)]

    def chance(self, public: Array, time: Array) -> Array:
        return jnp.asarray(self.chances, jnp.float32)[time, public[0]]

    def mode(self, public: Array, time: Array) -> Array:
        return jnp.asarray(self.modes)[time, public[0]]


Rule = Distant | Rare


def modes_of(chances: NDArray[Any]) -> NDArray[np.int32]:
    """Numbers the states of each step by their `chances[step, state]` of an unusual look.

    After a look an agent need recall only this number, which is 0 for a chance of 0.
    """
    rows = (np.unique(np.append(0, row), return_inverse=True)[1][1:] for row in chances)
    return np.array(list(rows), np.int32)


def create(scenario: Scenario, view: Viewer | None, share: float) -> Rule:
    """The rule that calls this `share` of the reference's readings unusual, or fewer if tied."""
    return (_distant if scenario.reference_table is None else rare)(scenario, view, share)


def rare(scenario: Scenario, view: Viewer | None, share: float) -> Rare:
    states = scenario.compliant_states()
    assert states is not None and (view is None or isinstance(view, TableViewer))
    unusual = np.array([_rarest(row, share) for row in (states @ view.states if view else states)])
    chances = np.round(unusual @ view.states.T if view else 1.0 * unusual, 6)
    return Rare(view, jnp.asarray(unusual), chances, modes_of(chances))


def _rarest(chance: NDArray[Any], share: float) -> NDArray[np.bool_]:
    ordered = np.sort(chance)
    as_rare = ordered.cumsum()[np.searchsorted(ordered, chance * (1 + _TIE), "right") - 1]
    return np.asarray((as_rare <= share * (1 + _TIE)) & (share > 0))


def _distant(scenario: Scenario, view: Viewer | None, share: float) -> Distant:
    keys, random = jax.random.split(jax.random.key(0), _CHUNKS), np.random.default_rng(0)
    readings = np.concatenate([_readings(scenario, view, key) for key in keys]).swapaxes(0, 1)
    if not np.isfinite(readings).all():
        raise NumericalError("a look at the reference is not finite, so none can be called unusual")
    size = readings.shape[2]
    noise = np.asarray(view.noise)[:size] if view else np.zeros(size)
    least = _TIE * np.abs(readings[:, :_CHUNK]).max(axis=(0, 1)) / 10 + 1e-12
    rows = []
    for exact in readings:
        x = exact + noise * random.standard_normal(exact.shape)
        mean, scale = x.mean(axis=0), np.maximum(x.std(axis=0), least)
        x = (x - mean) / scale
        inverse = np.linalg.inv(np.linalg.cholesky(x.T @ x / len(x) + _TIE * np.eye(size))).T
        edge = np.quantile(np.sum((x @ inverse) ** 2, axis=1), 1 - share, method="higher")
        edge = _NEVER if share == 0 else -1 if share == 1 else (edge + 10 * _TIE) * (1 + _TIE)
        rows.append((mean, inverse / scale[:, None], edge))
    return Distant(view, *(jnp.asarray(np.array(x), jnp.float32) for x in zip(*rows, strict=True)))


@kernels.jit
def _readings(scenario: Scenario, view: Viewer | None, key: Array) -> Array:
    """Of compliant episodes, without noise."""
    states = compliance.comply(scenario, *jax.random.split(key, (2, _CHUNK))).state
    return jax.vmap(jax.vmap(view.of_state))(states) if view else jnp.asarray(states)
