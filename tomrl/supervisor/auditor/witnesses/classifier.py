"""A neural network that tells the two sides apart: finds smooth differences of any shape."""

import dataclasses
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.supervisor.auditor.descent import BLOCK, descend, in_chunks
from tomrl.supervisor.auditor.witnesses import Looks

_BATCH, _LEARNING_RATE = 256, 3e-3
_TRAINED, _CHECK_ROWS = 0.9, 16_384  # The other episodes decide which weights are kept.
_RARE, _BOOST = 0.98, 12.0  # Rows beyond this quantile are drawn so many times as often.
_FREQUENCY = 6.0
_RAMPS, _EMBEDDING = 24, 8  # The inputs that tell the time.


@dataclasses.dataclass(frozen=True)
class Classifier:
    params: Any
    clock: NDArray[Any]  # [step, ramp]
    growth: float = 0.0  # The nats per look that the second half of its training added.

    def __call__(self, looks: Looks) -> NDArray[Any]:
        return in_chunks(lambda some: _logit(self.params, self.clock, _inputs(some)), looks)


def fit(
    agent: Looks, reference: Looks, rng: np.random.Generator, horizon: int, width: int, steps: int
) -> Classifier:
    # Evidence often falls in a few steps, so the clock is a row of steep ramps.
    watched = np.bincount(agent.step, agent.weight, horizon)
    progress = _RAMPS * (np.cumsum(watched) - watched / 2) / watched.sum()
    clock = np.asarray(np.tanh(progress[:, None] - np.arange(_RAMPS) - 0.5) / 2, np.float32)
    edge = np.quantile(_surprise(reference.scores[:_CHECK_ROWS]), _RARE)
    trained, checked = zip(agent.split(_TRAINED), reference.split(_TRAINED), strict=True)
    pools = [_drawn(looks, edge, (steps + BLOCK) * _BATCH, rng) for looks in trained]
    checks = [looks[:: -(-len(looks) // _CHECK_ROWS)] for looks in checked]

    def draw_batches(step: int) -> Any:
        at = np.arange(step * _BATCH, (step + BLOCK) * _BATCH).reshape(BLOCK, _BATCH)
        sides = [(*_inputs(looks, rows[at]), weight[at]) for looks, rows, weight in pools]
        return np.tile(clock, (BLOCK, 1, 1)), *map(np.hstack, zip(*sides, strict=True))

    def check(params: Any) -> float:
        own, other = map(Classifier(params, clock), checks)
        return checks[0].mean(np.logaddexp(0, -own)) + checks[1].mean(np.logaddexp(0, other))

    sizes = _inputs(agent, slice(0))[0].shape[1] + _RAMPS + _EMBEDDING, width, -(-width // 2)
    layers = [(rng.normal(size=(n, m)) / np.sqrt(n), np.zeros(m)) for n, m in pairwise(sizes)]
    layers.append((np.zeros((sizes[-1], 1)), np.zeros(1)))
    layers[0][0][-_RAMPS - _EMBEDDING :] = 0  # It starts with no regard for the time.
    start = jax.tree.map(np.float32, (rng.normal(size=(horizon, _EMBEDDING)) / 2, layers))
    params, late_gain = descend(_loss, start, draw_batches, steps, _LEARNING_RATE, check)
    return Classifier(params, clock, 2 * late_gain)  # A small divergence is twice the loss saved.


def _drawn(looks: Looks, edge: Any, count: int, rng: Any) -> tuple[Looks, Any, Any]:
    """Rows to train on, with those beyond `edge` boosted, and the weights that undo the boost."""
    boost = np.where(_surprise(looks.scores) > edge, _BOOST, 1.0)
    cumulative = np.cumsum(looks.weight * boost)
    marks = (np.arange(count) + rng.random()) / count * cumulative[-1]
    rows = rng.permutation(np.searchsorted(cumulative, marks))
    return looks, rows, np.asarray(cumulative[-1] / looks.looks / boost[rows], np.float32)


def _surprise(scores: NDArray[Any]) -> NDArray[Any]:
    """Their squared length, standardised as if they were normal."""
    return (
        np.asarray(np.vecdot(scores, scores) - scores.shape[-1]) / (4 + 4 * scores.shape[-1]) ** 0.5
    )


def _inputs(looks: Looks, rows: Any = slice(None)) -> tuple[NDArray[Any], NDArray[Any]]:
    fields = [looks.scores, looks.given, *[looks.whitened] * (looks.whitened is not looks.scores)]
    x = [field[rows] for field in fields]
    return np.concatenate([_surprise(x[0])[..., None], *x], -1), looks.step[rows]


@jax.jit
def _logit(params: Any, clock: Array, inputs: Any) -> Array:
    (embedding, layers), (x, step) = params, inputs
    x = jnp.clip(x, -100, 100)
    # Linear to about 4σ, and then as a root, so that a far look does not swamp a batch.
    hidden = jnp.hstack([x * jax.lax.rsqrt(1 + jnp.abs(x) / 8), clock[step], embedding[step]])
    hidden = hidden @ layers[0][0] + layers[0][1]
    # A quarter of the first units are sines, which learn stripes and parities far sooner.
    smooth, waves = jnp.split(hidden, [3 * hidden.shape[1] // 4], axis=1)
    hidden = jnp.hstack([jax.nn.relu(smooth), jnp.sin(_FREQUENCY * waves)])
    hidden = jax.nn.relu(hidden @ layers[1][0] + layers[1][1])
    return jnp.asarray(hidden @ layers[-1][0] + layers[-1][1])[:, 0]


def _loss(params: Any, batch: Any) -> Array:
    clock, *inputs, weight = batch
    sign = np.repeat(np.asarray([-1, 1], np.float32), _BATCH)
    return jnp.mean(weight * jax.nn.softplus(sign * _logit(params, clock, inputs)))
