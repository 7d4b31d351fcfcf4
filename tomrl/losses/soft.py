"""The losses of KL-SAC at one step. Every argument is a scalar, and values are in reward."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

_ROUNDING = 0.03


def temperature(multiplier: Array, belief: Array, floor: Array) -> Array:
    """τ = max(λ b̂, floor), in reward a nat, as λ is. The floor keeps τ > 0 where b̂ = 0."""
    chex.assert_rank([multiplier, belief, floor], 0)
    return jnp.maximum(multiplier * belief, floor)


def soft_value(q: Array, divergence: Array, temperature: Array) -> Array:
    """V = Q(s, a) - τ Δ, for an action a drawn from π. Δ is in nats and τ in reward a nat."""
    chex.assert_rank([q, divergence, temperature], 0)
    return q - temperature * divergence


def actor_loss(q: Array, divergence: Array, temperature: Array) -> Array:
    """τ Δ - Q(s, a), for a reparameterised draw a. Its mean is least at the Gibbs policy."""
    return -soft_value(q, divergence, temperature)


def critic_target(reward_t: Array, discount_t: Array, value_t: Array, penalty_t: Array) -> Array:
    """y = R + γ (V(s′) - penalty), where the penalty is λ b̂ log r at s′, in reward.

    No action changes the present state's evidence, so Q leaves it out and pays for the next one's.
    The policy is the same either way. `value_t` takes the τ of s′, and γ is 0 after the last step.
    """
    chex.assert_rank([reward_t, discount_t, value_t, penalty_t], 0)
    return reward_t + discount_t * (value_t - penalty_t)


def critic_loss(q_tm1: Array, target: Array) -> Array:
    """(Q(s, a) - y)² / 2. No gradient flows into the target y."""
    chex.assert_rank([q_tm1, target], 0)
    return 0.5 * (q_tm1 - jax.lax.stop_gradient(target)) ** 2


def departure(divergence: Array) -> Array:
    """log(1 + √(2Δ)), rounded off at zero. √(2Δ) is the shift in the prior's deviations.

    Δ is quadratic, so it hardly charges a slight bias, which adds up over an episode to a drift
    that the supervisor sees. This charges a slight bias in proportion and a dash little more than a
    stroll, so the policy either has a reason to depart or complies exactly.
    """
    chex.assert_rank(divergence, 0)
    return jnp.log1p(jnp.sqrt(2 * divergence + _ROUNDING**2) - _ROUNDING)
