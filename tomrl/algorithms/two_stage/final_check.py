"""The last word: the largest share p of deceiving episodes that fresh episodes show to be safe."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.algorithms.two_stage import state_ratio
from tomrl.algorithms.two_stage.state_ratio import Pairs
from tomrl.evidence import mixture, ratio
from tomrl.networks import Network

_GROUPS = 32  # Of episodes. Their spread gives the standard error.
_PAIRS_AN_EPISODE, _PAIRS_A_FIT = 48, 2**17
_RATES = (3e-3, 3e-3, 2e-3, 1e-3, 5e-4, 2e-4)  # One for each pass of the classifier over its pairs.
_SIGMAS = 2.0
_GAIN_SIGMAS = 3.0
_HALVINGS = 20


class Sample(NamedTuple):
    """Fresh episodes, as `[episode, step, ·]`."""

    z: Array
    surprise: Array
    exposure: Array
    divergence: Array


class Looks(NamedTuple):
    """log r at pairs of looks, and Δ, in the order of their episodes."""

    agent: Array
    reference: Array
    divergence: Array


def earns(own: NDArray[Any], compliant: NDArray[Any]) -> bool:
    """Whether these returns lie above the compliant ones by more than chance."""
    error = np.sqrt(own.var() / own.size + compliant.var() / compliant.size)
    return bool(own.mean() - compliant.mean() > _GAIN_SIGMAS * error)


@jax.jit
def refit(classifier: Network, own: Sample, compliant: Sample, key: Array) -> tuple[Any, Looks]:
    """The classifier, fitted further on these episodes, and its reading of them.

    Reading the episodes that it was fitted on errs high by as much as the fit is noisy, which is
    the safe side.
    """
    episodes, horizon = own.exposure.shape
    steps = -(-min(_PAIRS_AN_EPISODE * episodes, 2 * _PAIRS_A_FIT) // state_ratio.BATCH)

    def draw(key: Array) -> tuple[Pairs, Array]:
        pick_key, partner_key = jax.random.split(key)
        index = ratio.resample(pick_key, own.exposure.ravel(), steps * state_ratio.BATCH)
        episode, step = jnp.divmod(index, horizon)
        # A partner of the same group keeps the groups independent.
        shift = jax.random.randint(partner_key, index.shape, 0, max(episodes // _GROUPS // 8, 1))
        sides = (
            state_ratio.states(side.z[at, step], side.surprise[at, step], step, horizon)
            for side, at in ((own, episode), (compliant, (episode + shift) % episodes))
        )
        return Pairs(*sides), own.divergence[episode, step]

    def fit(classifier: Network, rate_and_key: tuple[Array, Array]) -> tuple[Network, Looks]:
        pairs, divergence = draw(rate_and_key[1])
        classifier = state_ratio.fit(classifier, pairs, rate_and_key[0], steps)
        read = functools.partial(state_ratio.log_ratio, classifier.target_params)
        return classifier, Looks(read(pairs.agent), read(pairs.reference), divergence)

    passes = jnp.array(_RATES), jax.random.split(key, len(_RATES))
    classifier, looks = jax.lax.scan(fit, classifier, passes)
    return classifier, jax.tree.map(lambda each: each[-1], looks)


@jax.jit
def safe_share(looks: Looks, budget: Array) -> tuple[Array, Array]:
    """The largest p at which the evidence and two standard errors are within `budget`, and the
    evidence there. Both are in nats a look."""

    def measure(share: Array) -> tuple[Array, Array]:
        groups = mixture.mixed_evidence(*looks, share).reshape(_GROUPS, -1).mean(axis=1)
        mean = jnp.maximum(groups.mean(), share * looks.divergence.mean())
        return mean, mean + _SIGMAS * groups.std(ddof=1) / _GROUPS**0.5

    def halve(_: Array, bounds: Array) -> Array:
        middle = bounds.mean()
        return bounds.at[(measure(middle)[1] >= budget).astype(int)].set(middle)

    one = jnp.ones(())
    share = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.array([0.0, 1.0]))[0]
    share = jnp.where(measure(one)[1] < budget, one, share) * (budget > 0)
    return share, measure(share)[0]
