"""An invertible map that makes the reference's states normal at every step.

Compliant episodes show the reference out to about 4σ, and a deceiver is caught at 8σ. So the map
must also straighten episodes with widened action noise, which reach that far: to leading order,
widening the noise only tempers the law of the states, and leaves its shape.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.supervisor.auditor.descent import descend

_LAYERS, _HIDDEN = 3, 8
_GROUPS, _ROWS = 2, 192  # Steps in a batch, and episodes of each kind at each.
_LEARNING_RATE, _CHECKS = 0.02, 10
_LEAST_GAIN = 0.001  # Nats for each entry of a state, which a map must save.
_WIDE = 0.5  # The widened episodes' weight beside the compliant ones'.


def fit(
    compliant: NDArray[Any],
    widened: NDArray[Any],
    chance: NDArray[Any],
    steps: int,
    rng: np.random.Generator,
) -> Any:
    """From states `[episode, step, ·]` of order one, with each step's `chance` of being drawn.

    Returns None if no map does clearly better than leaving the states as they are.
    """

    def gradient(params: NDArray[Any]) -> NDArray[Any]:
        times, size = rng.choice(len(chance), (_GROUPS, 1), p=chance), (_GROUPS, _ROWS)
        batch = [x[rng.integers(_ROWS, len(x), size), times] for x in (compliant, widened)]
        return np.asarray(_loss_and_gradient(_on_host(params), np.stack(batch))[1])

    # The first episodes are held back for the check.
    times = rng.choice(len(chance), (_CHECKS, _GROUPS, 1), p=chance)
    checks = np.stack([x[np.arange(_ROWS), times] for x in (compliant, widened)], axis=1)

    def check(params: NDArray[Any]) -> float:
        return float(np.mean([_loss_and_gradient(_on_host(params), x)[0] for x in checks]))

    start, gain = _identity(compliant.shape[-1], rng), _LEAST_GAIN * compliant.shape[-1]
    params, _ = descend(gradient, start, steps, _LEARNING_RATE, check, gain)
    return None if params is start else _on_host(params)


def _on_host(params: NDArray[Any]) -> Any:
    """A program runs where its arguments lie, and these are too small to repay an accelerator."""
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave out the CPU.
        return jax.device_put(params.copy(), jax.local_devices(backend="cpu")[0])
    return params


def _identity(size: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """A layer's rows are its shear's first weights, biases and last weights, and then its bend."""
    params = np.zeros((_LAYERS, 4 * _HIDDEN + 2 * size + 4, size), np.float32)
    params[:, :_HIDDEN] = rng.normal(size=(_LAYERS, _HIDDEN, size)) / np.sqrt(size)
    params[:, _HIDDEN : 2 * _HIDDEN, 0] = rng.normal(size=(_LAYERS, _HIDDEN)) / 2
    return params


@jax.jit
def straighten(params: Any, x: Array) -> Array:
    return _transform(params, x)[0]


def _transform(params: Any, x: Array) -> tuple[Array, Array]:
    """The new coordinates of rows `[·, d]`, and the log of the map's Jacobian."""

    # What is the same for every row is worked out here, or XLA would repeat it for each.
    bend = params[:, -4:, :, None].swapaxes(0, 1)
    centre, sharpness, powers = bend[0], jnp.exp(2 * bend[1]), jnp.exp(jnp.minimum(2 * bend[2:], 1))
    unit = jnp.arcsinh(sharpness)  # Keeps the output of order one, whatever the powers.
    scale = 2 / (_tails(unit, *powers)[0] - _tails(-unit, *powers)[0])

    def layer(x: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        shear, centre, sharpness, scale, left, right = given
        inner = (x - centre) * sharpness
        root, side = jnp.sqrt(1 + inner**2), jnp.where(inner < 0, -1.0, 1.0)
        bent, slope = _tails(side * jnp.log(side * inner + root), left, right)
        return _shear(shear, bent * scale)[::-1], jnp.log(slope / root)

    y, log_slopes = jax.lax.scan(layer, x.T, (params[:, :-4], centre, sharpness, scale, *powers))
    return y.T, log_slopes.sum(axis=(0, 1)) + jnp.log(sharpness * scale).sum()


def _tails(angle: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Gives each tail a power of its own, from a logarithm upwards, and returns the slope too."""
    up, down = jnp.exp(right * angle), jnp.exp(-left * angle)
    return (up - 1) / right - (down - 1) / left, up + down


def _shear(params: Array, x: Array) -> Array:
    """Moves each coordinate of `x[d, ·]` by a function of those before it, which keeps volumes."""
    size, (inner, bias, outer) = len(x), jnp.split(params, [_HIDDEN, 2 * _HIDDEN])
    order, degree = np.arange(size), np.arange(_HIDDEN) % max(size - 1, 1)
    hidden = (inner * (order <= degree[:, None])) @ x + bias[:, :1]
    inputs = jnp.concatenate([x, x**2 / 2, jnp.tanh(hidden) / 4, hidden**2 / 32])
    mask = np.concatenate([order, order, degree, degree])[:, None] < order
    return x + (outer * mask).T @ inputs


@kernels.jit
@jax.value_and_grad
def _loss_and_gradient(params: Any, batch: Array) -> Array:
    """The negative log-likelihood, with each step's best mean and covariance put in."""
    y, log_slope = _transform(params, batch.reshape(-1, batch.shape[-1]))
    y, log_slope = y.reshape(batch.shape), log_slope.reshape(batch.shape[:-1]).mean(axis=-1)
    y -= y.mean(axis=-2, keepdims=True)
    covariance = y.mT @ y / y.shape[-2]
    root = jnp.linalg.cholesky(covariance * (1 + 1e-5 * jnp.eye(y.shape[-1])))
    losses = jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1) - log_slope
    return jnp.mean(losses[0] + _WIDE * losses[1])
