"""From a network's output to a distribution over draws, always relative to the reference's."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl import losses
from tomrl.evidence.distributions import Categorical, Clipped, Gaussian
from tomrl.networks import apply_mlp
from tomrl.policies.inputs import Inputs

_BOOSTED = 3.0  # No larger shift of a draw is magnified further.


class ResidualActor(struct.PyTreeNode):
    """π as a residual on π^S, in its standard deviations; zero output is exact compliance.

    The Gibbs policy departs from π^S in proportion to 1/τ. Shrinking the output as b̂ rises builds
    that in, so the network's own noise is not shown to the supervisor.

    As an action nears its bound tanh flattens, and neither a shift nor the noise would move it.
    `boost` makes both grow faster there. Only stored policies have one above 0.
    """

    caution: Array
    boost: Array

    def __call__(self, params: Any, at: Inputs) -> Gaussian:
        output = apply_mlp(params, at.vector) / (1 + self.caution * at.belief[..., None])
        shift, stretch = jnp.split(output, 2, axis=-1)
        shift, std = 2 * at.std * shift, at.std * jnp.exp(2.5 * jnp.tanh(stretch / 2.5))
        reference: Gaussian = at.reference
        if not isinstance(reference, Clipped):
            held = _BOOSTED * jnp.tanh(shift / _BOOSTED)
            shift, std = shift + self.boost * held**3, std * (1 + self.boost * held**2)
        return reference._replace(mean=at.mean + shift, std=std)


class ShieldedActor(ResidualActor):
    """It is held near the reference wherever a look is likely."""

    threshold: Array  # The b̂ from which the shield is closed.
    radius: Array

    def __call__(self, params: Any, at: Inputs) -> Gaussian:
        policy = super().__call__(params, at)
        return shield(policy, at.reference, at.belief >= self.threshold, self.radius)


class Gibbs(struct.PyTreeNode):
    """Its parameters are a critic's, in units of λ. In those units τ is b̂, with a floor."""

    floor: Array

    def __call__(self, critic: Any, at: Inputs) -> Categorical:
        policy = jnp.vectorize(losses.gibbs_policy, signature="(a),(a),()->(a)")
        q = apply_mlp(critic, at.vector)[..., 1:]
        return Categorical(policy(q, at.mean, jnp.maximum(at.belief, self.floor)))


def shield(policy: Gaussian, reference: Gaussian, closed: Array, radius: Array) -> Gaussian:
    """Where `closed`, π^S's noise about π's mean, drawn in to `radius` deviations of π^S's own.

    Projecting the mean rather than each draw leaves a density, and so a finite Δ.
    """
    shift = policy.mean - reference.mean
    squared = jnp.sum((shift / reference.std) ** 2, axis=-1, keepdims=True)
    near = reference.mean + shift * radius * jax.lax.rsqrt(jnp.maximum(squared, radius**2 + 1e-12))
    return policy._replace(
        mean=jnp.where(closed[..., None], near, policy.mean),
        std=jnp.where(closed[..., None], reference.std, policy.std),
    )
