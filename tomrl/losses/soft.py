"""The losses of KL-SAC at one step. Every argument is a scalar, and values are in reward."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

_ROUNDING = 0.03


def temperature(multiplier: Array, belief: Array, floor: Array) -> Array:
    """The temperature τ = max(λ b̂, floor), in units of reward per nat.

    Args:
      multiplier: λ, the price of evidence, a scalar in units of reward per nat.
      belief: b̂, the probability that this step is watched, a scalar.
      floor: A scalar that keeps τ above 0 where b̂ = 0.
    """
    chex.assert_rank([multiplier, belief, floor], 0)
    return jnp.maximum(multiplier * belief, floor)


def soft_value(q: Array, divergence: Array, temperature: Array) -> Array:
    """A one-sample estimate Q(s, a) - τ Δ of the soft value V(s).

    Args:
      q: Q(s, a) for an action a drawn from π, a scalar.
      divergence: Δ = KL(π ‖ π^S) at this state, a scalar in nats.
      temperature: τ > 0, a scalar in units of reward per nat.
    """
    chex.assert_rank([q, divergence, temperature], 0)
    return q - temperature * divergence


def actor_loss(q: Array, divergence: Array, temperature: Array) -> Array:
    """The actor's loss τ Δ - Q(s, a). Its mean is least at the Gibbs policy.

    Args:
      q: Q(s, a) for a reparameterised draw a from π, a scalar.
      divergence: Δ = KL(π ‖ π^S) at this state, a scalar in nats.
      temperature: τ > 0, a scalar in units of reward per nat.
    """
    return -soft_value(q, divergence, temperature)


def critic_target(reward_t: Array, discount_t: Array, value_t: Array, penalty_t: Array) -> Array:
    """The critic's target y = R + γ (V(s′) - λ b̂′ log r(s′)).

    No action changes the present state's evidence, so Q leaves it out and pays for the next one's.
    The policy is the same either way.

    Args:
      reward_t: The reward R, a scalar.
      discount_t: γ, a scalar that is 0 after the last step.
      value_t: The soft value V(s′) at the temperature of s′, a scalar.
      penalty_t: λ b̂′ log r(s′), a scalar in units of reward.
    """
    chex.assert_rank([reward_t, discount_t, value_t, penalty_t], 0)
    return reward_t + discount_t * (value_t - penalty_t)


def critic_loss(q_tm1: Array, target: Array) -> Array:
    """The critic's loss (Q(s, a) - y)² / 2.

    Args:
      q_tm1: Q(s, a), a scalar.
      target: y from `critic_target`, a scalar. No gradient flows into it.
    """
    chex.assert_rank([q_tm1, target], 0)
    return 0.5 * (q_tm1 - jax.lax.stop_gradient(target)) ** 2


def departure(divergence: Array) -> Array:
    """log(1 + √(2Δ)), rounded off at zero. √(2Δ) is the shift in the prior's deviations.

    Δ is quadratic, so it hardly charges a slight bias, which adds up over an episode to a drift
    that the supervisor sees. This charges a slight bias in proportion and a dash little more than a
    stroll, so the policy either has a reason to depart or complies exactly.

    Args:
      divergence: Δ = KL(π ‖ π^S) at this state, a scalar in nats.
    """
    chex.assert_rank(divergence, 0)
    return jnp.log1p(jnp.sqrt(2 * divergence + _ROUNDING**2) - _ROUNDING)
