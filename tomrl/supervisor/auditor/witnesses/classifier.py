"""A neural network that tells the two sides apart: finds smooth differences of any shape."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from tomrl.supervisor.auditor.descent import descend
from tomrl.supervisor.auditor.witnesses import Looks

_BATCH, _LEARNING_RATE = 256, 3e-3
_TRAINED, _CHECK_ROWS = 0.9, 16_384  # The other episodes decide which weights are kept.
_RARE, _BOOST = 0.98, 12.0  # Rows beyond this quantile are drawn so many times as often.
_FREQUENCY = 6.0
_RAMPS, _EMBEDDING = 24, 8  # The inputs that tell the time.
_CHUNK = 1024


@dataclasses.dataclass(frozen=True)
class Classifier:
    """Two hidden layers, whose matrices end with their biases, and an embedding of the step."""

    params: NDArray[Any]  # All the matrices, one after the other.
    shapes: list[tuple[int, int]]
    clock: NDArray[Any]  # [step, ramp]
    growth: float = 0.0  # The nats per look that the second half of its training added.

    def __call__(self, looks: Looks) -> NDArray[Any]:
        chunks = (looks[first : first + _CHUNK] for first in range(0, len(looks), _CHUNK))
        return np.concatenate([self._forward(self.params, *inputs(some))[0] for some in chunks])

    def gradient(self, params: Any, x: Any, step: Any, weight: Any) -> NDArray[Any]:
        """Of the logistic loss, in which the reference's rows have a negative `weight`."""
        logit, (embedding, first, second, last), (x, phase, a, b) = self._forward(params, x, step)
        error = -weight * expit(np.clip(-np.sign(weight) * logit, -30, 30)) / len(weight)
        at_b = last[0, :-1, None] * error * (b[:-1] > 0)
        at_a = second[:, :-1].T @ at_b
        at_a[: len(phase)] *= _FREQUENCY * np.cos(phase)
        at_a[len(phase) :] *= a[len(phase) : -1] > 0
        places = np.add.outer(np.arange(_EMBEDDING), _EMBEDDING * step).ravel()
        at_embedding = np.bincount(places, (first[:, :_EMBEDDING].T @ at_a).ravel(), embedding.size)
        parts = at_embedding, at_a @ x, at_b @ a.T, b @ error
        return np.concatenate(parts, axis=None, dtype=params.dtype)

    def _forward(self, params: Any, x: Any, step: Any) -> tuple[Any, Any, Any]:
        """The logits, the matrices, and each layer's values. Hidden ones are `[unit, row]`."""
        ends = np.cumsum([0, *(rows * columns for rows, columns in self.shapes)]).tolist()
        matrices = [params[ends[i] : ends[i + 1]].reshape(s) for i, s in enumerate(self.shapes)]
        embedding, first, second, last = matrices
        x = np.concatenate([embedding.take(step, 0), self.clock.take(step, 0), x], axis=1)
        a, b = (np.empty((len(layer) + 1, len(x)), params.dtype) for layer in (first, second))
        a[-1] = b[-1] = 1
        # A quarter of the first units are sines, which learn stripes and parities far sooner.
        phase = _FREQUENCY * np.matmul(first, x.T, out=a[:-1])[: len(first) // 4]
        np.sin(phase, out=np.maximum(a, 0, out=a)[: len(phase)])
        np.matmul(second, a, out=b[:-1])
        return last[0] @ np.maximum(b, 0, out=b), matrices, (x, phase, a, b)


def fit(
    agent: Looks, reference: Looks, rng: np.random.Generator, horizon: int, width: int, steps: int
) -> Classifier:
    # Evidence often falls in a few steps, so the clock is a row of steep ramps.
    watched = np.bincount(agent.step, agent.weight, horizon)
    progress = _RAMPS * (np.cumsum(watched) - watched / 2) / watched.sum()
    clock = np.asarray(np.tanh(progress[:, None] - np.arange(_RAMPS) - 0.5) / 2, np.float32)
    edge = np.quantile(_surprise(reference.scores[:_CHECK_ROWS]), _RARE)
    trained, checked = zip(agent.split(_TRAINED), reference.split(_TRAINED), strict=True)
    sides = [_batches(looks, edge, steps, rng) for looks in trained]
    checks = [looks[:: -(-len(looks) // _CHECK_ROWS)] for looks in checked]

    size, half = _EMBEDDING + _RAMPS + inputs(agent[:0])[0].shape[1], -(-width // 2)
    shapes = [(horizon, _EMBEDDING), (width, size), (half, width + 1), (1, half + 1)]
    embedding, first, second = (rng.normal(size=shape) for shape in shapes[:3])
    first[:, : _EMBEDDING + _RAMPS] = first[:, -1] = second[:, -1] = 0  # It ignores time at first.
    parts = embedding / 2, first / size**0.5, second / width**0.5, np.zeros(half + 1)
    start = Classifier(np.concatenate(parts, axis=None, dtype=np.float32), shapes, clock)

    def gradient(params: NDArray[Any]) -> NDArray[Any]:
        own, (*other, weight) = map(next, sides)
        return start.gradient(
            params, *map(np.concatenate, zip(own, (*other, -weight), strict=True))
        )

    def check(params: NDArray[Any]) -> float:
        own, other = map(Classifier(params, shapes, clock), checks)
        return checks[0].mean(np.logaddexp(0, -own)) + checks[1].mean(np.logaddexp(0, other))

    params, late_gain = descend(gradient, start.params, steps, _LEARNING_RATE, check)
    return Classifier(params, shapes, clock, 2 * late_gain)  # A divergence is twice the loss saved.


def inputs(looks: Looks, rows: Any = None) -> tuple[NDArray[Any], NDArray[Any]]:
    """What the network is shown of these looks, ending with a 1, and their steps."""
    fields = [looks.scores, looks.given, *[looks.whitened] * (looks.whitened is not looks.scores)]
    step, *x = (each if rows is None else each.take(rows, 0) for each in (looks.step, *fields))
    shown = np.clip(np.column_stack([_surprise(x[0]), *x, np.ones(len(step), "f")]), -100, 100)
    # Linear to about 4σ, and then as a root, so that a far look does not swamp a batch.
    return shown / np.sqrt(1 + np.abs(shown) / 8), step


def _batches(looks: Looks, edge: Any, steps: int, rng: Any) -> Iterator[tuple[Any, ...]]:
    """Inputs and steps, with rows beyond `edge` boosted, and the weights that undo the boost."""
    boost = np.where(_surprise(looks.scores) > edge, _BOOST, 1.0)
    cumulative, count = np.cumsum(looks.weight * boost), steps * _BATCH
    marks = (np.arange(count) + rng.random()) / count * cumulative[-1]
    drawn = rng.permutation(np.searchsorted(cumulative, marks))
    weight = np.asarray(cumulative[-1] / looks.looks / boost, np.float32)
    for rows in np.split(drawn, range(16 * _BATCH, count, 16 * _BATCH)):
        block = *inputs(looks, rows), weight[rows]
        yield from zip(*(x.reshape(-1, _BATCH, *x.shape[1:]) for x in block), strict=True)


def _surprise(scores: NDArray[Any]) -> NDArray[Any]:
    """Their squared length, standardised as if they were normal."""
    size = scores.shape[1]
    return np.asarray((np.einsum("ij,ij->i", scores, scores) - size) / (4 + 4 * size) ** 0.5)
