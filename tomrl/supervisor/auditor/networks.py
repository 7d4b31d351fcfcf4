"""The auditor's two networks: a classifier of states, and a density of actions given the state."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.supervisor.auditor.actions import ActionModel
from tomrl.supervisor.auditor.descent import Fit, Loss, Sampler, descend, in_chunks
from tomrl.supervisor.auditor.inputs import Encoded

_BATCH = 256
_RATE = 3e-3
_HELD_BACK = 8  # One episode in so many decides when to stop.
_CHECK_ROWS = 32_768
_RARE, _BOOST = 0.98, 12.0  # Rows beyond this quantile are drawn so many times as often.


def fit_classifier(
    agent: Encoded, reference: Encoded, clock: NDArray[Any], width: int, steps: int, rng: Any
) -> Fit:
    """log r as the logit of the agent's states against the reference's at the same steps."""
    edge = np.quantile(reference.surprise[:_CHECK_ROWS], _RARE)
    sides = [
        _Rows(each, each.base, each.surprise > edge, clock, rng) for each in (agent, reference)
    ]
    checks = [side.held_back() for side in sides]

    def check(params: Any) -> float:
        return sum(
            float(np.logaddexp(0, sign * (base + in_chunks(_logit, params, *rows))) @ weight)
            for sign, (*rows, base, weight) in zip((-1, 1), checks, strict=True)
        )

    def draw_batch() -> Any:
        return tuple(map(np.concatenate, zip(*(side.draw() for side in sides), strict=True)))

    params = _init(agent.inputs.shape[1] + clock.shape[1], width, np.zeros(1), rng)
    return descend(_logistic_loss, params, draw_batch, steps, _RATE, check)


def fit_actions(
    model: ActionModel, agent: Encoded, clock: NDArray[Any], width: int, steps: int, rng: Any
) -> Fit:
    """By maximum likelihood."""
    oddities = model.rarity(agent.sample.action), agent.surprise
    rare = [values > np.quantile(values[:_CHECK_ROWS], _RARE) for values in oddities]
    rows = _Rows(agent, agent.sample.action, rare[0] | rare[1], clock, rng)
    (*held, weight), (llr, loss) = rows.held_back(), _of_actions(model)

    def check(params: Any) -> float:
        return -float(in_chunks(llr, params, *held) @ weight)

    start = model.first_outputs(rng)
    params = _init(agent.inputs.shape[1] + clock.shape[1], width, start, rng)
    return descend(loss, params, rows.draw, steps, _RATE, check)


def logits(params: Any, encoded: Encoded, clock: NDArray[Any]) -> NDArray[Any]:
    rows = encoded.inputs, encoded.sample.step
    return np.asarray(encoded.base + in_chunks(_at_steps(_logit, clock), params, *rows))


def action_llr(
    model: ActionModel, params: Any, encoded: Encoded, clock: NDArray[Any]
) -> NDArray[Any]:
    """log π(a | s) / π^S(a | s), where π is the agent's policy as a supervisor can learn it."""
    rows = encoded.inputs, encoded.sample.step, encoded.sample.action
    return in_chunks(_at_steps(_of_actions(model)[0], clock), params, *rows)


def _at_steps(function: Any, clock: NDArray[Any]) -> Any:
    return lambda params, inputs, step, *rest: function(params, inputs, clock[step], *rest)


class _Rows:
    """Batches of inputs, clock, `given` and weight, in which `rare` rows come up more often."""

    def __init__(self, encoded: Encoded, given: Any, rare: Any, clock: Any, rng: Any) -> None:
        sample, boost = encoded.sample, np.where(rare, _BOOST, 1.0)
        held = sample.episode % _HELD_BACK == 0
        # With too few looks to hold any back, the same rows serve for both.
        parts = (~held, held) if 0 < held.sum() < len(held) else (True, True)
        self._training, self._checking = (Sampler(sample.weight * p, boost, rng) for p in parts)
        self._encoded, self._given, self._clock = encoded, given, clock

    def draw(self) -> tuple[NDArray[Any], ...]:
        return self._gather(*self._training.draw(_BATCH))

    def held_back(self) -> tuple[NDArray[Any], ...]:
        rows, weight = self._checking.draw(_CHECK_ROWS)
        rows, first, count = np.unique(rows, return_index=True, return_counts=True)
        return self._gather(rows, weight[first] * count / _CHECK_ROWS)

    def _gather(self, rows: NDArray[Any], weight: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        clock = self._clock[self._encoded.sample.step[rows]]
        return self._encoded.inputs[rows], clock, self._given[rows], weight


def _init(inputs: int, width: int, bias: NDArray[Any], rng: Any) -> Any:
    """Drawn on the host, which compiles nothing. A new network gives `bias`."""
    layers = [
        (rng.normal(size=(rows, width)) / np.sqrt(rows), np.zeros(width))
        for rows in (inputs, width)
    ]
    layers.append((np.zeros((width, len(bias))), bias))
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), layers)


def _outputs(params: Any, inputs: Array, clock: Array) -> Array:
    # Linear to about 4σ, and then as a root, so that a far look does not swamp a batch.
    hidden = jnp.hstack([inputs * jax.lax.rsqrt(1 + jnp.abs(inputs) / 8), clock])
    for kernel, bias in params[:-1]:
        hidden = jax.nn.relu(hidden @ kernel + bias)
    return jnp.asarray(hidden @ params[-1][0] + params[-1][1])


@jax.jit
def _logit(params: Any, inputs: Array, clock: Array) -> Array:
    return _outputs(params, inputs, clock)[:, 0]


def _logistic_loss(params: Any, batch: Any) -> Array:
    inputs, clock, base, weight = batch
    sign = np.repeat(np.array([-1, 1], np.float32), _BATCH)
    return jnp.mean(weight * jax.nn.softplus(sign * (base + _logit(params, inputs, clock))))


@functools.cache
def _of_actions(model: ActionModel) -> tuple[Any, Loss]:
    """The compiled log ratio of rows, and the loss of a batch."""

    def llr(params: Any, inputs: Array, clock: Array, action: Array) -> Array:
        return model.llr(_outputs(params, inputs, clock), action)

    return jax.jit(llr), lambda params, batch: -jnp.mean(batch[-1] * llr(params, *batch[:-1]))
