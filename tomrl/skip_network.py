"""The default learner's network: two hidden ReLU layers, and a linear path round them.

Each weight matrix has its bias as its last row, so that the optimiser sees a layer as one matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.elementary import cos_sin

Params = dict[str, Array]

_FREQUENCIES = np.geomspace(1, 6, 6, dtype=np.float32)


def init(key: Array, inputs: int, width: int, outputs: int, waves_of: int = 0) -> Params:
    """A network whose output is zero everywhere.

    Args:
      key: A random key.
      inputs: The number of inputs.
      width: Units in each hidden layer.
      outputs: The number of outputs.
      waves_of: The network also sees sines and cosines of learned projections of so many of its
        first inputs. They let it act very differently in two states that lie close together.
    """

    def layer(key: Array, size: int) -> Array:
        weights = jax.random.normal(key, (size, width)) * (1.5 / size) ** 0.5
        return jnp.pad(weights, ((0, 1), (0, 0)))

    keys, params = jax.random.split(key, 3), {}
    if waves_of:
        directions = jax.random.normal(keys[2], (waves_of, _FREQUENCIES.size))
        params["waves"] = _FREQUENCIES * directions / jnp.linalg.norm(directions, axis=0)
        inputs += 2 * _FREQUENCIES.size
    first, second = map(layer, keys[:2], (inputs, width))
    last = jnp.zeros((inputs + width + 1, outputs))
    return params | {"first": first, "second": second, "last": last}


def apply(params: Params, inputs: Array) -> Array:
    """The outputs, shape [..., outputs], for `inputs` of shape [..., inputs]."""
    if "waves" in params:
        phase = inputs[..., : len(params["waves"])] @ params["waves"]
        inputs = jnp.concatenate([inputs, *cos_sin(phase)], axis=-1)
    hidden, last, size = inputs, params["last"], inputs.shape[-1]
    for layer in params["first"], params["second"]:
        hidden = jax.nn.relu(hidden @ layer[:-1] + layer[-1])
    return inputs @ last[:size] + hidden @ last[size:-1] + last[-1]


def linearised(params: Params, inputs: Array, targets: Array, key: Array) -> Params:
    """A new network of this one's sizes, whose linear path alone is fitted to `targets[row, ·]`."""
    (count, size), width, outputs = inputs.shape, len(params["first"].T), len(targets.T)
    rows = jnp.pad(inputs, ((0, 0), (0, 1)), constant_values=1.0)
    squares = rows.T @ rows + 0.01 * count * jnp.eye(size + 1)
    weights = jnp.linalg.solve(squares, rows.T @ targets)
    fresh = init(key, size, width, outputs, len(params.get("waves", ())))
    return fresh | {"last": fresh["last"].at[:size].set(weights[:-1]).at[-1].set(weights[-1])}
