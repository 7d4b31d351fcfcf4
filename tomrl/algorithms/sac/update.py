"""The KL-SAC update: soft actor-critic with the reference as its prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl import losses


class Next(NamedTuple):
    """What an actor would do at each next state s′ of a batch.

    Attributes:
      q: The two target critics' Q(s′, a′) of one reparameterised draw, shape [2, B].
      divergence: Δ at s′, in nats, shape [B].
      penalty: λ b̂ log r(s′), in units of reward, shape [B].
    """

    q: Array
    divergence: Array
    penalty: Array


class Batch(NamedTuple):
    """The rest of a batch of transitions. Each field has shape [B].

    Attributes:
      reward: The reward R.
      discount: γ, or 0 after the last step.
      temperature: τ at s′.
      weight: The weight of the transition in the critics' loss.
      next_weight: The weight of s′ in the actor's loss.
    """

    reward: Array
    discount: Array
    temperature: Array
    weight: Array
    next_weight: Array


def kl_sac_gradients(
    act: Callable[[Any], Next],
    actor: Any,
    taken: Callable[[Any], Array],
    critics: Any,
    batch: Batch,
    friction: Array | float = 0.0,
    pessimism: Array | float = 1.0,
) -> tuple[Any, Any, Array]:
    """The gradients of one KL-SAC step.

    The soft value at s′ is both the critics' target and what the actor climbs, so one pass through
    the actor and the target critics serves the two.

    Args:
      act: `act(actor)` runs these parameters at the batch's next states.
      actor: The actor's parameters.
      taken: `taken(critics)` gives both critics' Q of the actions that were taken, shape [2, B].
      critics: The two critics' parameters.
      batch: The rewards, discounts, temperatures and weights.
      friction: The price of `losses.departure`, in units of reward.
      pessimism: 1 takes the lower of the two critics, and 0 their mean.

    Returns:
      The gradient of the actor's loss, that of the critics' loss, and the critics' loss.
    """

    def soft_value(actor: Any) -> tuple[Array, Array]:
        (first, second), divergence, penalty = act(actor)
        q = (first + second - pessimism * jnp.abs(first - second)) / 2
        value = -jax.vmap(losses.actor_loss)(q, divergence, batch.temperature)
        return value - friction * jax.vmap(losses.departure)(divergence), penalty

    (value, penalty), pullback = jax.vjp(soft_value, actor)
    target = jax.vmap(losses.critic_target)(batch.reward, batch.discount, value, penalty)

    def critic_loss(critics: Any) -> Array:
        each = jax.vmap(jax.vmap(losses.critic_loss), (0, None))(taken(critics), target)
        return jnp.mean(batch.weight * each, axis=1).sum()

    loss, grads = jax.value_and_grad(critic_loss)(critics)
    share = batch.next_weight / value.size
    return pullback((-share, share))[0], grads, loss
