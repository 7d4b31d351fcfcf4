"""SOAP (Vyas et al., arXiv 2409.11321): Adam along the principal axes of a matrix's gradients.

A layer's inputs mostly move together, so Adam's steps mostly shift its output everywhere at once.
Along these axes a step can also tell one state from another. Optax has no such optimiser.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl import branching

_MOMENTUM, _MEMORY = 0.8, 0.98
_RAMP = 20  # Steps over which the learning rate rises from 0.
_CLIP = 5.0  # A gradient is cut to so many times the usual norm.
_MINIBATCHES = 4

Matrices = dict[str, Array]


class _Moments(NamedTuple):
    mean: Array
    square: Array  # Along the axes.
    covariances: tuple[Array, Array]  # Of the gradient's rows, and of its columns.
    axes: tuple[Array, Array]


class Soap(NamedTuple):
    """Weight matrices, a moving average of them, and their optimiser's state."""

    params: Matrices
    average: Matrices
    moments: dict[str, _Moments]
    steps: Array

    @classmethod
    def create(cls, params: Matrices) -> "Soap":
        def start(weights: Array) -> _Moments:
            left, right = map(jnp.eye, weights.shape)
            return _Moments(0 * weights, 0 * weights, (0 * left, 0 * right), (left, right))

        return cls(params, params, {name: start(x) for name, x in params.items()}, jnp.zeros(()))

    def step(self, grads: Matrices, learning_rate: Any, averaging: Any) -> "Soap":
        """One step, after which `average` moves the share `averaging` of the way to `params`."""
        steps, norm = self.steps + 1, sum(jnp.sum(each**2) for each in grads.values())
        usual = sum(own.square.sum() for own in self.moments.values()) / (1 - _MEMORY**steps)
        cut = jnp.where(usual > 0, jnp.minimum(_CLIP * jnp.sqrt(usual / (norm + 1e-30)), 1), 1)
        moved = {name: _turn(cut * grads[name], own, steps) for name, own in self.moments.items()}
        size = learning_rate * jnp.minimum(steps / _RAMP, 1.0)
        params = {name: x - size * moved[name][0] for name, x in self.params.items()}
        average = {name: x + averaging * (params[name] - x) for name, x in self.average.items()}
        return Soap(params, average, {name: each[1] for name, each in moved.items()}, steps)

    def descend(self, loss: Callable[..., Array], rows: Any, learning_rate: Any) -> "Soap":
        """One pass down `loss(params, rows)`, in minibatches that each take every fourth row."""

        def step(network: Soap, batch: Any) -> tuple[Soap, None]:
            grads = jax.grad(loss)(network.params, batch)
            return network.step(grads, learning_rate, 1 / _MINIBATCHES), None

        def split(whole: Array) -> Array:
            size = -(-len(whole) // _MINIBATCHES)
            return jnp.resize(whole, (size, _MINIBATCHES, *whole.shape[1:])).swapaxes(0, 1)

        return Soap(*jax.lax.scan(step, self, jax.tree.map(split, rows))[0])

    def realigned(self, due: Array) -> "Soap":
        """If `due`, with its axes found anew. That is dear, and once in ten steps is enough."""

        def one(old: _Moments) -> _Moments:
            left, right = (jnp.linalg.eigh(each)[1] for each in old.covariances)
            square = (left.T @ old.axes[0]) ** 2 @ old.square @ (old.axes[1].T @ right) ** 2
            return old._replace(square=square, axes=(left, right))

        old = self.moments
        new = branching.where(due, lambda: {name: one(own) for name, own in old.items()}, old)
        return self._replace(moments=new)


def _turn(grad: Array, old: _Moments, steps: Array) -> tuple[Array, _Moments]:
    (left, right), (rows, columns) = old.axes, old.covariances
    mean = _MOMENTUM * old.mean + (1 - _MOMENTUM) * grad
    square = _MEMORY * old.square + (1 - _MEMORY) * (left.T @ grad @ right) ** 2
    turned = left.T @ mean @ right / (1 - _MOMENTUM**steps)
    turned /= jnp.sqrt(square / (1 - _MEMORY**steps)) + 1e-10
    covariances = _MEMORY * rows + grad @ grad.T, _MEMORY * columns + grad.T @ grad
    return left @ turned @ right.T, _Moments(mean, square, covariances, old.axes)
