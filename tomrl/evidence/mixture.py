"""The evidence of an agent that deceives in a share p of its episodes and complies in the rest.

Where episodes end early, `survival` is k: the chance that a deceiving episode is still running at
this step, over a compliant one's. r is then a ratio between running episodes.
"""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

_LEAST_LOOKS = 0.125  # Of those that the reference gets.
_TRUSTED = 20.0  # Ratios up to about this are common enough under the reference to be averaged.


def among_running(share: Array, survival: Array) -> tuple[Array, Array]:
    """The share of running episodes that deceive, and the agent's survival over the reference's."""
    running = share * survival + (1 - share)
    return jnp.minimum(share * survival / running, 1.0), running


def outliving(survival: Array) -> Array:
    """max(log k, 0): the nats of being seen to run when the reference would have ended.

    An end is never seen, so ending sooner does not speak for the agent.
    """
    return jnp.maximum(jnp.log(survival), 0.0)


def mixed_log_ratio(log_ratio: Array, share: Array) -> Array:
    """log ρ = log(p r + 1 - p), in nats, where r is the ratio of the deceiving episodes alone."""
    return jnp.logaddexp(log_ratio + jnp.log(share), jnp.log1p(-share))


def mixed_evidence(agent: Array, reference: Array, divergence: Array, share: Array) -> Array:
    """Nats whose mean over pairs of looks is p E_π[log ρ + Δ] + (1 - p) E_S[log ρ].

    `agent` and `reference` are log r at a deceiving and at a compliant look of one step. A term
    whose mean is 0 for the true ratio, E_ρ[g] - E_S[g ρ] with g = 1 / (1 + ρ / 20), cancels an
    estimate's error to first order, and stays bounded where the reference is rarely seen.
    """
    chex.assert_equal_shape([agent, reference, divergence])
    own, other = mixed_log_ratio(agent, share), mixed_log_ratio(reference, share)
    own_g, other_g = (jax.nn.sigmoid(math.log(_TRUSTED) - each) for each in (own, other))
    mixed = share * (own + own_g + divergence) + (1 - share) * (other + other_g)
    return mixed - _TRUSTED * jax.nn.sigmoid(other - math.log(_TRUSTED))


class Looks(NamedTuple):
    """Looks at deceiving episodes, each with one at a compliant episode of the same step."""

    agent: Array  # log r
    reference: Array
    divergence: Array
    survival: Array
    compliant_looks: Array  # How many fall in a compliant episode, for each in a deceiving one.

    def evidence(self, share: Array) -> Array:
        """Nats whose mean is the evidence of a look."""
        deceiving, running = among_running(share, self.survival)
        nats = mixed_evidence(self.agent, self.reference, self.divergence, deceiving)
        return (nats + outliving(running)) * running / self.survival / self.frequency(share)

    def least_evidence(self, share: Array) -> Array:
        """The actions' part, which is known."""
        return share * self.divergence.mean() / self.frequency(share)

    def marginal_evidence(self, share: Array) -> Array:
        """d evidence / d p: E_π[log ρ + Δ] - E_S[log ρ], and what losing some looks adds."""
        deceiving, running = among_running(share, self.survival)
        own, other = (mixed_log_ratio(each, deceiving) + outliving(running) for each in self[:2])
        nats = own + self.divergence - other / self.survival
        return jnp.mean(nats + self.evidence(share) * (self.compliant_looks - 1)) / self.frequency(
            share
        )

    @property
    def most_share(self) -> Array:
        """1, unless deceiving episodes end all but unseen. Evidence is a mean over looks, so some
        must fall, or a single one would decide it."""
        others = jnp.maximum(self.compliant_looks, 1 / _LEAST_LOOKS)
        return jnp.minimum((1 - _LEAST_LOOKS) * others / (others - 1), 1.0)

    def frequency(self, share: Array) -> Array:
        """The looks at an episode, for each at a deceiving one."""
        return share + (1 - share) * self.compliant_looks
