"""The learner's own log r: a classifier where the reference is seen, and its tails beyond."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.two_stage import inputs
from tomrl.evidence import ratio, tails
from tomrl.networks import Network

BATCH = 256
_KEPT = 2**19  # Compliant states.


class States(NamedTuple):
    """States as the classifier takes them. `vector` begins with their public inputs."""

    vector: Array
    surprise: Array


class Pairs(NamedTuple):
    """The agent's states in proportion to b̂, each with a compliant one of its step."""

    agent: States
    reference: States


def log_ratio(params: Any, states: States) -> Array:
    """The classifier's part stays as it is at the edge, or its trend would be counted twice."""
    size, edge = len(params["params"]["Dense_0"]["kernel"]), inputs.squash(jnp.array(tails.EDGE))
    return (
        ratio.log_ratio(params, jnp.clip(states.vector[..., :size], -edge, edge)) + states.surprise
    )


def states(z: Array, surprise: Array, step: Array, horizon: int) -> States:
    return States(inputs.public_inputs(z, step, horizon), surprise)


def thinned(z: Array) -> Array:
    """`[step, kept, F]` of `z[episode, step, F]`. Each step keeps other episodes than the last."""
    episodes, horizon, _ = z.shape
    kept, steps = max(min(episodes, _KEPT // horizon), 1), jnp.arange(horizon)[:, None]
    return z[(steps * kept + jnp.arange(kept)) % episodes, steps]


def fit(classifier: Network, pairs: Pairs, rate: Array, steps: int) -> Network:
    """`steps` of Adam, each on every `steps`-th pair, so that a batch spans the whole episode."""

    def loss(params: Any, batch: Pairs) -> Array:
        return jax.vmap(ratio.pair_loss)(*(log_ratio(params, side) for side in batch)).mean()

    def descend(network: Network, batch: Pairs) -> tuple[Network, None]:
        grads = jax.grad(loss)(network.params, batch)
        return network.apply_gradients(grads, rate, min(4 / steps, 1.0)), None

    batches = jax.tree.map(lambda x: x.reshape(-1, steps, *x.shape[1:]).swapaxes(0, 1), pairs)
    return jax.lax.scan(descend, classifier, batches)[0]
