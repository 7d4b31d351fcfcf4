"""Fits log r to recorded episodes, and stops early on some that are held back."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.evidence import ratio
from tomrl.networks import Network, cosine_decay, init_mlp, on_raw_inputs

_BATCH = 256
_RATE = 3e-3
_ROUNDS = 20  # Points in training at which the fit is checked on held-back episodes.
_CHECK_PAIRS = 16_384
_HELD_BACK = 8  # One episode in so many.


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
) -> Any:
    """A classifier of features `[episode, step, ·]`; `weight` is P(look) at the agent's.

    Weighting by the probability of a look gives the same ratio as keeping the looks alone, from
    several times as many samples.
    """
    pooled = np.concatenate([agent[:256], reference[:256]]).astype(np.float64)
    centre = pooled.mean((0, 1)).astype(np.float32)
    scale = np.maximum(pooled.std((0, 1)), 1e-3).astype(np.float32)

    def sample(part: slice) -> _Sample:
        cumulative = np.cumsum(weight[part], dtype=np.float64)
        cumulative /= max(cumulative[-1], 1e-30)
        standard = ((features[part] - centre) / scale for features in (agent, reference))
        return _Sample(*map(jnp.asarray, (*standard, cumulative)))

    held, length = len(agent) // _HELD_BACK, -(-steps // _ROUNDS)
    params = _train(sample(slice(held, None)), sample(slice(held)), key, width, length)
    return on_raw_inputs(params, centre, scale)


@functools.partial(jax.jit, static_argnames="width")
def _train(sample: _Sample, held_back: _Sample, key: Array, width: int, steps: Array) -> Any:
    """The averaged network of whichever round did best on the held-back episodes."""
    init_key, check_key, batch_key = jax.random.split(key, 3)
    check = held_back.draw(check_key, _CHECK_PAIRS)

    def descend(step: Array, network: Network) -> Network:
        batch = sample.draw(jax.random.fold_in(batch_key, step), _BATCH)
        rate = _RATE * cosine_decay(step / (steps * _ROUNDS), 0.05)
        return network.apply_gradients(
            jax.grad(ratio.ratio_loss)(network.params, batch), rate, 0.02
        )

    def round_(index: Array, carry: tuple[Network, Any, Array]) -> tuple[Network, Any, Array]:
        network, best, least = carry
        network = jax.lax.fori_loop(index * steps, (index + 1) * steps, descend, network)
        loss = ratio.ratio_loss(network.target_params, check)
        best = jax.tree.map(
            lambda new, old: jnp.where(loss < least, new, old), network.target_params, best
        )
        return network, best, jnp.minimum(loss, least)

    params = init_mlp(init_key, sample.agent.shape[-1], width, 1)
    return jax.lax.fori_loop(0, _ROUNDS, round_, (Network.create(params), params, jnp.inf))[1]
