"""Elementary functions that a CPU computes for many agents at once.

XLA calls the C library for each of the usual ones, one number at a time. These are made of sums,
products and roots, and are good to 5e-7 for arguments up to a few thousand.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_SHORT_PI = 3.140625  # So few bits that its multiples are exact.
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(7)]
_ARCTANGENT = [(-1) ** n / (2 * n + 1) for n in range(8)]


def cos_sin(angle: Array) -> tuple[Array, Array]:
    halves = jnp.round(angle / math.pi)
    rest = angle - halves * _SHORT_PI - halves * (math.pi - _SHORT_PI)
    sign = 1 - 2 * halves + 4 * jnp.floor(halves / 2)
    # XLA keeps a quotient, but would work out a product again for each of its uses.
    return _series(_COSINE, rest) / sign, rest * _series(_SINE, rest) / sign


def arctan2(y: Array, x: Array) -> Array:
    half = y / jnp.maximum(jnp.sqrt(x * x + y * y) + jnp.abs(x), 1e-30)
    quarter = half / (1 + jnp.sqrt(1 + half * half))
    angle = 4 * quarter * _series(_ARCTANGENT, quarter)
    return jnp.where(x < 0, jnp.where(y < 0, -math.pi, math.pi) - angle, angle)


def modulo(x: Array, period: float) -> Array:
    return jnp.clip(x - period * jnp.floor(x / period), 0.0, period)


def sinh(x: Array) -> Array:
    return (jnp.exp(x) - jnp.exp(-x)) / 2


def arcsinh(x: Array) -> Array:
    size = jnp.log(jnp.abs(x) + jnp.sqrt(1 + x * x))
    return jnp.where(x < 0, -size, size)


def length(parts: Sequence[Array] | Array) -> Array:
    """Of one short vector."""
    return jnp.sqrt(sum((part * part for part in parts), jnp.zeros(())))


def total(x: Array) -> Array:
    """Over a short last axis, where a product is several times as fast as a sum."""
    return jnp.dot(x, np.ones(x.shape[-1], np.float32), precision="highest")


def vector(*parts: ArrayLike) -> Array:
    """Of a few numbers. `jnp.stack` would draw all the work behind them into one scalar loop."""
    whole = jnp.full(len(parts), parts[0], jnp.float32)
    for place, part in enumerate(parts[1:], 1):
        whole = jnp.where(np.arange(len(parts)) == place, part, whole)
    return whole


def _series(coefficients: Sequence[float], x: Array) -> Array:
    """In the even powers of x."""
    total = coefficients[-1] * x * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * (x * x)
    return total + coefficients[0]
