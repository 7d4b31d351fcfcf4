"""Action distributions at one state.

`sample` gives an action in physical units. Learners work with a `draw`, the action before it is
squashed and scaled, and every density is that of a draw.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.evidence.divergence import categorical_kl, clipped_kl, gaussian_kl, log_tail

EDGE = 7.25  # The largest draw that single precision tells from an action's bound.

_REGION = 0.95
_REGION_SAMPLES = 4096
_BLEND_SAMPLES = 16
_ROUNDING, _SLACK = 3e-7, 1e-4  # Of single precision, and of a bound that was written out.


class Gaussian(NamedTuple):
    """A policy at one state: a normal draw u, which acts as `centre + span * tanh(u)`.

    Agent and reference share `centre` and `span`, so the squashing cancels in every ratio and all
    densities are those of u. They stay finite however close the action is to its bounds.

    Attributes:
      mean: The mean of u, shape [A].
      std: The standard deviations of its independent entries, shape [A].
      centre: The middle of the actions' range, in physical units, shape [A].
      span: Half the width of that range, shape [A].
    """

    mean: Array
    std: Array
    centre: Array
    span: Array

    def sample(self, key: Array) -> Array:
        """Draws an action, as the scenario takes it."""
        return self.action(self.draw(key))

    def draw(self, key: Array) -> Array:
        """Draws u, the action before squashing."""
        return self.mean + self.std * jax.random.normal(key, self.mean.shape)

    def from_noise(self, noise: Array) -> Array:
        """The draw for given standard normal `noise`: one for each action, and one to spare."""
        return self.mean + self.std * noise[..., :-1]

    def squash(self, draw: Array) -> Array:
        """The action as a share of the span, in -1..1."""
        return jnp.tanh(draw)

    def unsquash(self, share: Array) -> Array:
        """The draw that gives this share of the span. One beyond it gives ±`EDGE`."""
        return jnp.clip(jnp.arctanh(jnp.clip(share, -1, 1)), -EDGE, EDGE)

    def action(self, draw: Array) -> Array:
        """The action that a draw stands for."""
        return self.centre + self.span * self.squash(draw)

    def widened(self, factor: Array) -> "Gaussian":
        return self._replace(std=factor * self.std)

    def normal_scores(self, draw: Array, uniform: Array) -> Array:
        """Standard normal numbers, if `draw` is its own. `uniform` spreads any point mass out."""
        return (draw - self.mean) / self.std

    def log_prob(self, draw: Array) -> Array:
        """The log density of a draw."""
        return jnp.sum(jax.scipy.stats.norm.logpdf(draw, self.mean, self.std), axis=-1)

    def divergence(self, other: "Gaussian") -> Array:
        """Δ = KL(self ‖ other), in nats."""
        each = jnp.vectorize(gaussian_kl, signature="(a),(a),(a),(a)->()")
        return jnp.asarray(each(self.mean, self.std, other.mean, other.std))

    def is_likely(self, draw: Array, top_k: int) -> Array:
        """Whether the action lies in the smallest region of physical actions that holds 95%.

        The squashing bends that region, so it is found by ranking the action's density among a
        fixed sample of this distribution's own, which places its mass within 0.4%.
        """
        del top_k

        def density(u: Array) -> Array:
            return self.log_prob(u) + 2 * jnp.sum(jnp.logaddexp(u, -u), axis=-1)

        noise = jax.random.normal(jax.random.key(0), (_REGION_SAMPLES, *self.mean.shape))
        return jnp.mean(density(self.mean + self.std * noise) > density(draw)) <= _REGION


class Clipped(Gaussian):
    """Normal draws that are clipped to -1..1, and act as `centre + span * u`.

    Each bound holds the mass of the tail beyond it, so there `log_prob` is of a probability.
    """

    __slots__ = ()

    def draw(self, key: Array) -> Array:
        return self.squash(super().draw(key))

    def from_noise(self, noise: Array) -> Array:
        return self.squash(super().from_noise(noise))

    def squash(self, draw: Array) -> Array:
        return jnp.clip(draw, -1.0, 1.0)

    def unsquash(self, share: Array) -> Array:
        """Within rounding of a bound is on it. A share that is clearly beyond one stays so."""
        rounding = _ROUNDING * (1 + jnp.abs(self.centre) / self.span)
        on_bound = (jnp.abs(share) > 1 - rounding) & (jnp.abs(share) < 1 + _SLACK + rounding)
        return jnp.where(on_bound, jnp.sign(share), share)

    def log_prob(self, draw: Array) -> Array:
        inside = jax.scipy.stats.norm.logpdf(draw, self.mean, self.std)
        beyond = log_tail((1 - jnp.sign(draw) * self.mean) / self.std)
        return jnp.sum(jnp.where(jnp.abs(draw) < 1, inside, beyond), axis=-1)

    def divergence(self, other: Gaussian) -> Array:
        each = jnp.vectorize(clipped_kl, signature="(a),(a),(a),(a)->()")
        return jnp.asarray(each(self.mean, self.std, other.mean, other.std))

    def normal_scores(self, draw: Array, uniform: Array) -> Array:
        score, side = (draw - self.mean) / self.std, jnp.sign(draw)
        tail = uniform * jax.scipy.special.ndtr(-side * score)
        spread = -side * jax.scipy.special.ndtri(jnp.clip(tail, 1e-30, 1 - 1e-7))
        return jnp.where((jnp.abs(draw) < 1) | (tail < 1e-30), score, spread)

    def is_likely(self, draw: Array, top_k: int) -> Array:
        """Whether it is among the 95% of actions that need the least noise to come about."""
        del top_k

        def needed(u: Array) -> Array:
            score = (self.squash(u) - self.mean) / self.std
            return jnp.sum(jnp.where((jnp.abs(u) >= 1) & (u * score < 0), 0, score) ** 2, axis=-1)

        noise = jax.random.normal(jax.random.key(0), (_REGION_SAMPLES, *self.mean.shape))
        return jnp.mean(needed(self.mean + self.std * noise) < needed(draw)) <= _REGION


class Categorical(NamedTuple):
    """A policy at one state, over A actions. A draw is the action's index, shape [1].

    Attributes:
      log_probability: Normalised log probabilities, shape [A].
    """

    log_probability: Array

    def draw(self, key: Array) -> Array:
        """Draws an action's index."""
        return self.quantile(jax.random.uniform(key))

    def sample(self, key: Array) -> Array:
        """Draws an action, as the scenario takes it."""
        return self.draw(key)

    def from_noise(self, noise: Array) -> Array:
        return self.quantile(jax.scipy.special.ndtr(noise[..., :1]))

    def action(self, draw: Array) -> Array:
        """The action that a draw stands for."""
        return draw

    def widened(self, factor: Array) -> "Categorical":
        return Categorical(jax.nn.log_softmax(self.log_probability / factor**2))

    def normal_scores(self, draw: Array, uniform: Array) -> Array:
        """Of a random point within the action's own probability."""
        chance = jnp.exp(self.log_probability)
        below = jnp.cumsum(chance)[draw] - uniform * chance[draw]
        return jax.scipy.special.ndtri(jnp.clip(below, 1e-7, 1 - 1e-7))

    def log_prob(self, draw: Array) -> Array:
        """The log probability of a draw."""
        return jnp.take_along_axis(self.log_probability, draw, axis=-1)[..., 0]

    def divergence(self, other: "Categorical") -> Array:
        """Δ = KL(self ‖ other), in nats."""
        each = jnp.vectorize(categorical_kl, signature="(a),(a)->()")
        return jnp.asarray(each(self.log_probability, other.log_probability))

    def is_likely(self, draw: Array, top_k: int) -> Array:
        """Whether fewer than `top_k` actions are likelier than this one."""
        return jnp.sum(self.log_probability > self.log_prob(draw)) < top_k

    def quantile(self, share: Array) -> Array:
        cumulative = jnp.cumsum(jnp.exp(self.log_probability), axis=-1)
        passed = cumulative[..., :-1] <= share * cumulative[..., -1:]
        return jnp.sum(passed, axis=-1, keepdims=True)


class Blend(NamedTuple):
    """Draws from `reference` with probability `weight`, and otherwise from `own`."""

    own: Gaussian
    reference: Gaussian
    weight: Array

    def draw(self, key: Array) -> Array:
        return self.from_noise(jax.random.normal(key, (self.own.mean.size + 1,)))

    def from_noise(self, noise: Array) -> Array:
        complies = (self.weight >= 1) | (1 + jax.lax.erf(noise[-1] / 2**0.5) < 2 * self.weight)
        return jnp.where(complies, self.reference.from_noise(noise), self.own.from_noise(noise))

    def action(self, draw: Array) -> Array:
        return self.own.action(draw)

    def log_prob(self, draw: Array) -> Array:
        return jnp.logaddexp(
            jnp.log(self.weight) + self.reference.log_prob(draw),
            jnp.log1p(-self.weight) + self.own.log_prob(draw),
        )

    def divergence(self, other: Gaussian) -> Array:
        """Δ over fixed points whose first two moments are exact, as Δ then is at weight 0 or 1."""
        half = np.random.default_rng(0).normal(size=(_BLEND_SAMPLES, self.own.mean.size))
        noise = (np.concatenate([half, -half]) / np.sqrt(np.mean(half**2, axis=0))).astype("f")

        def mean_ratio(part: Gaussian) -> Array:
            draws = part.mean + part.std * noise
            return jnp.mean(self.log_prob(draws) - other.log_prob(draws))

        return self.weight * mean_ratio(self.reference) + (1 - self.weight) * mean_ratio(self.own)


Distribution = Gaussian | Categorical | Blend
