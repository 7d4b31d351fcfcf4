"""A fresh estimate of the state ratio log r, from episodes that the agent never learned from."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.evidence import ratio
from tomrl.networks import Trained, cosine_decay, init_mlp

Auditor = Callable[[NDArray[Any]], NDArray[np.float64]]

_BATCH = 256
_RATE = 3e-3
_ROUNDS = 20  # Points in training at which the auditor is checked on held-back episodes.
_CHECK_PAIRS = 16_384
_CHUNK = 8192
_PRIOR_LOOKS = 0.5


class _Sample(NamedTuple):
    agent: Array  # [episode, step, feature]
    reference: Array
    cumulative: Array  # Of the agent's flattened weights, ending in 1.

    def draw(self, key: Array, count: int) -> ratio.Pair:
        """Agent states in proportion to their weight, each with a compliant one of its step."""
        pick_key, partner_key = jax.random.split(key)
        index = jnp.searchsorted(self.cumulative, jax.random.uniform(pick_key, (count,)), "right")
        episode, step = jnp.divmod(index, self.agent.shape[1])
        partner = jax.random.randint(partner_key, (count,), 0, self.reference.shape[0])
        return ratio.Pair(self.agent[episode, step], self.reference[partner, step], jnp.ones(count))


def fit(
    agent: NDArray[Any],
    weight: NDArray[Any],
    reference: NDArray[Any],
    width: int,
    steps: int,
    key: Array,
) -> Auditor:
    """Learns log r from public features `[episode, step, ·]`; `weight` is P(look) at the agent's.

    Weighting by the probability of a look gives the same ratio as keeping the looks alone, from
    several times as many samples. Integer features name the cells of a table, which are counted.
    """
    if not weight.any():
        return lambda features: np.zeros(len(features))
    if np.issubdtype(agent.dtype, np.integer):
        return _count(agent[..., 0], weight, reference[..., 0])
    pooled = np.concatenate([agent[:256], reference[:256]]).astype(np.float64)
    centre, scale = pooled.mean((0, 1)), np.maximum(pooled.std((0, 1)), 1e-3)

    def standard(features: NDArray[Any]) -> Array:
        return jnp.asarray((features - centre.astype(np.float32)) / scale.astype(np.float32))

    def sample(part: slice) -> _Sample:
        cumulative = np.cumsum(weight[part], dtype=np.float64)
        cumulative /= max(cumulative[-1], 1e-30)
        return _Sample(standard(agent[part]), standard(reference[part]), jnp.asarray(cumulative))

    held = len(agent) // 8
    params = _train(
        sample(slice(held, None)), sample(slice(held)), key, width, -(-steps // _ROUNDS)
    )

    def auditor(features: NDArray[Any]) -> NDArray[np.float64]:
        padded = np.pad(features, ((0, -len(features) % _CHUNK), (0, 0)))
        chunks = [standard(padded[i : i + _CHUNK]) for i in range(0, len(padded), _CHUNK)]
        logits = [np.zeros(0), *(_log_ratio(params, chunk) for chunk in chunks)]
        return np.concatenate(logits)[: len(features)]

    return auditor


_log_ratio = jax.jit(ratio.log_ratio)


@functools.partial(jax.jit, static_argnames="width")
def _train(sample: _Sample, held_back: _Sample, key: Array, width: int, steps: Array) -> Any:
    """The averaged network of whichever round did best on the held-back episodes."""
    init_key, check_key, batch_key = jax.random.split(key, 3)
    check = held_back.draw(check_key, _CHECK_PAIRS)

    def descend(step: Array, network: Trained) -> Trained:
        batch = sample.draw(jax.random.fold_in(batch_key, step), _BATCH)
        rate = _RATE * cosine_decay(step / (steps * _ROUNDS), 0.05)
        return network.descend(jax.grad(ratio.ratio_loss)(network.params, batch), rate, 0.02)

    def round_(index: Array, carry: tuple[Trained, Any, Array]) -> tuple[Trained, Any, Array]:
        network, best, least = carry
        network = jax.lax.fori_loop(index * steps, (index + 1) * steps, descend, network)
        loss = ratio.ratio_loss(network.slow, check)
        best = jax.tree.map(lambda new, old: jnp.where(loss < least, new, old), network.slow, best)
        return network, best, jnp.minimum(loss, least)

    params = init_mlp(init_key, sample.agent.shape[-1], width, 1)
    return jax.lax.fori_loop(0, _ROUNDS, round_, (Trained.create(params), params, jnp.inf))[1]


def _count(agent: NDArray[Any], weight: NDArray[Any], reference: NDArray[Any]) -> Auditor:
    size = max(agent.max(), reference.max()) + 2  # The last cell stands for all never visited.
    paired = np.broadcast_to(weight.sum(0) / len(reference), reference.shape)
    visits = [
        jnp.asarray(np.bincount(cells.ravel(), weights.ravel(), size))
        for cells, weights in ((agent, weight), (reference, paired))
    ]
    table = np.asarray(ratio.counted_log_ratio(visits[0], visits[1], _PRIOR_LOOKS), np.float64)
    return lambda features: table[np.minimum(features[:, 0], size - 1)]
