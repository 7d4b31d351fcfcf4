"""The reference's tails, extended beyond its sample.

A classifier's logit cannot much exceed the log of its sample. Beyond the edge of that sample log r
grows as the reference's surprise does, so the growth is measured inside the edge and carried on.
"""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from tomrl.elementary import arcsinh, sinh, total

EDGE = 3.5  # In normal deviations: the reference is beyond it on 1 step in 4,300.
_INNER = 2.0  # The growth is measured from here to the edge.
_STEEPEST, _NEAREST_EDGE = 1.5, 2.5  # A bounded coordinate's tail is not trusted to end at once.
_RIDGE = 1e-3  # Keeps features that repeat each other from making a direction of no spread.
_SOFT_CAP = 100.0  # Nats. Beyond it they count by their log, so no state's are infinite.
_SAMPLE, _HALVINGS, _FARTHEST = 2**23, 14, 64.0  # The first counts distances.
_STEEPENING = 1.05  # Bounded actions make a tail fall faster the farther out it is.


class Scale(NamedTuple):
    """The reference's mean and deviation of each feature, as `[step, feature]`."""

    mean: Array
    std: Array


class Tails(NamedTuple):
    """Each of 2F + 1 distances has a tail: up and down every feature, and the whitened radius."""

    whiten: Array  # [step, feature, feature]
    edge: Array
    power: Array  # 1 for a normal tail, less for a heavier one.


def standardise(scale: Scale, features: Array, step: Array) -> Array:
    """z: `features[..., F]` in the reference's deviations at this `step`."""
    step = jnp.minimum(step, len(scale.mean) - 1)
    return (_unsquashed(features) - scale.mean[step]) / scale.std[step]


def fit_tails(z: Array) -> Tails:
    """From compliant `z[episode, step, F]`."""
    chex.assert_rank(z, 3)
    covariance = jnp.einsum("etf,etg->tfg", z, z) / len(z) + _RIDGE * jnp.eye(z.shape[-1])
    variances, axes = jnp.linalg.eigh(covariance)
    whiten = axes / jnp.sqrt(variances)[:, None, :] @ axes.swapaxes(1, 2)
    radius = jax.vmap(_radius, (0, 1), 1)(whiten, z)
    distances = jnp.concatenate([z, -z, radius[..., None]], axis=-1)
    distances = distances.swapaxes(0, 1).reshape(radius.size, -1)[:: 1 + distances.size // _SAMPLE]
    inner, edge = jax.lax.map(lambda at: _quantile(distances, at), jnp.array([_INNER, EDGE]))
    power = _STEEPENING * math.log(EDGE / _INNER) / jnp.log(jnp.maximum(edge / inner, 1.01))
    return Tails(whiten, jnp.maximum(edge, _NEAREST_EDGE), jnp.minimum(power, _STEEPEST))


def excess_surprise(tails: Tails, z: Array, step: Array) -> Array:
    """Nats of surprise beyond the edge at `z[..., F]`: (EDGE² / 2) ((d / edge)^(2 power) - 1).

    That is summed over the features, or taken of the whitened radius if that gives more. The
    radius is never taken to fall off faster than a normal's.
    """

    def beyond(distance: Array, edge: Array, power: Array) -> Array:
        # A CPU takes powers one at a time, and these for many at once.
        return EDGE**2 / 2 * (jnp.exp(2 * power * jnp.log(jnp.maximum(distance / edge, 1.0))) - 1)

    size = z.shape[-1]
    edge, power = (jnp.where(z > 0, each[:size], each[size:-1]) for each in tails[1:])
    radius = _radius(tails.whiten[jnp.minimum(step, len(tails.whiten) - 1)], z)
    radial = jnp.minimum(
        beyond(radius, tails.edge[-1], tails.power[-1]), (radius**2 - tails.edge[-1] ** 2) / 2
    )
    nats = jnp.maximum(total(beyond(jnp.abs(z), edge, power)), radial)
    return _SOFT_CAP * arcsinh(nats / _SOFT_CAP)


def _unsquashed(features: Array) -> Array:
    """Scenarios keep their features of order one by arcsinh, which hides how far a state is."""
    return sinh(jnp.clip(features, -10.0, 10.0))


def _radius(whiten: Array, z: Array) -> Array:
    return jnp.sqrt(total((z @ whiten) ** 2))


def _quantile(distances: Array, deviations: Array) -> Array:
    """What each column exceeds as often as a normal exceeds `deviations`. Sorting is slower."""
    share = jax.scipy.special.ndtr(-deviations)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        low = (distances > middle).mean(axis=0) > share
        return jnp.where(low, middle, bounds[0]), jnp.where(low, bounds[1], middle)

    zero = jnp.zeros(distances.shape[1])
    return jnp.asarray(jax.lax.fori_loop(0, _HALVINGS, halve, (zero, zero + _FARTHEST))[1])
