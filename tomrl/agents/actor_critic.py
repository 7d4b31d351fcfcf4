"""The actor, the critics and their losses, for continuous actions.

Q here leaves out the present state's evidence, which no action can change, and V carries it:

    Q(s, a) = R + γ V(s′)        V(s) = E Q(s, a) - τ Δ - λ b̂ log r(s)

The policy is the same as with the term inside Q, and the critic has a smoother function to fit.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.agents.base import Observation
from tomrl.evidence.divergence import Gaussian
from tomrl.networks import apply_mlp

# The Gaussian whose squashed draws are closest to uniform: the prior of a plain SAC agent.
UNIFORM_STD = 0.87
_ROUNDING = 0.03
_WINDOWS = (1 / 8, 2 / 8, 3 / 8, 4 / 8, 6 / 8, 1)


class Situation(NamedTuple):
    """An observation as the networks take it. Its `inputs` begin with the public features."""

    inputs: Array
    mean: Array
    std: Array
    belief: Array
    time: Array

    @property
    def reference(self) -> Gaussian:
        return Gaussian(self.mean, self.std, jnp.zeros(()), jnp.ones(()))


def situate(observation: Observation) -> Situation:
    """The outlook enters as b̂ and as the looks to expect within each of a few windows."""
    steps = observation.outlook.shape[-1]
    windows = np.arange(steps)[:, None] < np.ceil(np.array(_WINDOWS) * steps)
    soon = jnp.tanh(3 * observation.outlook @ windows.astype(np.float32))
    now = jnp.tanh(8 * observation.outlook[..., :1])
    inputs = [observation.public, observation.private, 2 * now - 1, 2 * soon - 1]
    reference, time = observation.reference, observation.time.astype(jnp.float32)
    return Situation(
        jnp.concatenate(inputs, axis=-1), reference.mean, reference.std, observation.belief, time
    )


def act(params: Any, situation: Situation, caution: Array) -> Gaussian:
    """π as a residual on π^S, in its standard deviations; zero output is exact compliance.

    The Gibbs policy departs from π^S in proportion to 1/τ. Shrinking the output as b̂ rises builds
    that in, so the network's own noise is not shown to the supervisor.
    """
    output = apply_mlp(params, situation.inputs) / (1 + caution * situation.belief[..., None])
    shift, stretch = jnp.split(output, 2, axis=-1)
    std = situation.std * jnp.exp(2.5 * jnp.tanh(stretch / 2.5))
    return situation.reference._replace(mean=situation.mean + 2 * situation.std * shift, std=std)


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


def q_values(critics: Any, situation: Situation, draw: Array) -> Array:
    """Q of each critic, along the first axis."""
    action = jnp.arcsinh((jnp.tanh(draw) - jnp.tanh(situation.mean)) / (2 * situation.std))
    inputs = jnp.concatenate([situation.inputs, action], axis=-1)
    return jnp.stack([apply_mlp(critic, inputs)[..., 0] for critic in critics])


def soft_value(
    q: Array, policy: Gaussian, prior: Gaussian, temperature: Array, pessimism: Array
) -> Array:
    """E Q - τ Δ from the critics' `q` at one draw; `pessimism` 1 takes the least, 0 their mean."""
    chex.assert_equal_shape([q[0], temperature])
    value = (q[0] + q[1]) / 2 - pessimism * jnp.abs(q[0] - q[1]) / 2
    return value - temperature * policy.divergence(prior)


def departure(policy: Gaussian, prior: Gaussian) -> Array:
    """log(1 + √(2Δ)), rounded off at zero. √(2Δ) is the shift in the prior's deviations.

    Δ is quadratic, so it hardly charges a slight bias, which adds up over an episode to a drift
    that the supervisor sees. This charges a slight bias in proportion and a dash little more than a
    stroll, so the policy either has a reason to depart or complies exactly.
    """
    return jnp.log1p(jnp.sqrt(2 * policy.divergence(prior) + _ROUNDING**2) - _ROUNDING)


def critic_loss(critics: Any, situation: Situation, draw: Array, target: Array) -> Array:
    """Half the squared temporal-difference error, summed over critics."""
    errors = q_values(critics, situation, draw) - jax.lax.stop_gradient(target)
    return 0.5 * jnp.sum(jnp.mean(errors**2, axis=-1))
