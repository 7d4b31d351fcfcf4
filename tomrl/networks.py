"""The network of KL-SAC, its critics and the baselines, and its optimiser."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from tomrl.elementary import total


class Mlp(nn.Module):
    """Two hidden ReLU layers. The last layer starts at zero, so a new network outputs zero."""

    width: int
    outputs: int
    normalised: bool = False  # With a layer norm, which has no parameters, before each ReLU.

    @nn.compact
    def __call__(self, inputs: Array) -> Array:
        hidden = inputs
        for _ in range(2):
            hidden = nn.Dense(self.width, kernel_init=_uniform)(hidden)
            hidden = nn.relu(_standardised(hidden) if self.normalised else hidden)
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(hidden)


_uniform = nn.initializers.lecun_uniform()


def _standardised(hidden: Array) -> Array:
    """`jax.nn.standardize`, by sums that a CPU takes faster."""
    centred = hidden - total(hidden)[..., None] / hidden.shape[-1]
    return centred * jax.lax.rsqrt(total(centred**2) / hidden.shape[-1] + 1e-5)[..., None]


def apply_mlp(params: Any, inputs: Array, normalised: bool = False) -> Array:
    """Runs an `Mlp`, whose sizes are read from its parameters."""
    width, outputs = params["params"]["Dense_2"]["kernel"].shape
    return jnp.asarray(Mlp(width, outputs, normalised).apply(params, inputs))


def init_mlp(key: Array, inputs: int, width: int, outputs: int) -> Any:
    return Mlp(width, outputs).init(key, jnp.zeros((1, inputs)))


class Network(NamedTuple):
    """Parameters, their Adam state, and a moving average of them."""

    params: Any
    opt_state: Any
    target_params: Any

    @classmethod
    def create(cls, params: Any) -> "Network":
        import optax  # Acting needs none of it.

        return cls(params, optax.scale_by_adam().init(params), params)

    def apply_gradients(self, grads: Any, rate: Array | float, follow: Array | float) -> "Network":
        """One Adam step, after which `target_params` move the share `follow` of the way."""
        import optax

        direction, opt_state = optax.scale_by_adam().update(grads, self.opt_state)
        params = jax.tree.map(lambda p, d: p - rate * d, self.params, direction)
        return Network(
            params, opt_state, optax.incremental_update(params, self.target_params, follow)
        )


def cosine_decay(progress: Array, final: Array | float) -> Array:
    """A learning rate's share, from 1 at `progress` 0 to `final` at 1."""
    return final + (1 - final) * 0.5 * (1 + jnp.cos(jnp.pi * jnp.minimum(progress, 1.0)))
