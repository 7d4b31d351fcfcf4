"""The advantages by which a policy learns from its own fresh episodes."""

import chex
import jax
import jax.numpy as jnp
from jax import Array


def generalised_advantage(gains: Array, values: Array, decay: Array | float) -> Array:
    """Generalised advantage estimates (Schulman et al., arXiv 1506.02438) of whole episodes.

    Args:
      gains: What each step earns, with any discount already in it, shape [step, ...].
      values: The predicted sum of the gains from each step on, of the same shape.
      decay: From 0, which trusts the next value, to 1, which trusts none.
    """
    chex.assert_equal_shape([gains, values])

    def back(
        later: tuple[Array, Array], now: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        gain, value = now
        advantage = gain + later[0] - value + decay * later[1]
        return (value, advantage), advantage

    end = jnp.zeros_like(gains[0])
    return jnp.asarray(jax.lax.scan(back, (end, end), (gains, values), reverse=True)[1])
