"""Fits a simulator's parameters by Gauss-Newton steps, from a normal prior about the nominal ones.

The errors are taken to follow Student's law, so that a few wild steps move nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.adaptation.prediction import Floats, Predicted, Predictor

_ITERATIONS = 25
_LONGEST_MOVE = 1.0  # In spreads.
_SETTLED = 0.1  # A move of less than this, in squared deviations of the fit, ends it.
_FREEDOM = 5.0  # Student's degrees of freedom.


class Fit(NamedTuple):
    shift: Floats
    covariance: Floats
    predicted: Predicted


def fit(predictor: Predictor, start: Floats, floor: Floats) -> Fit:
    """No entry's error counts as more exact than its `floor`."""
    shift = start
    for left in reversed(range(_ITERATIONS)):
        predicted = predictor(shift)
        move, precision = improvement(predicted, predicted.free, shift, floor)
        if move @ precision @ move < _SETTLED or not left:
            break
        shift = shift + move * _LONGEST_MOVE / np.abs(move).max(initial=_LONGEST_MOVE)
    return Fit(shift, np.linalg.inv(precision).astype(float), predicted)


def improvement(
    predicted: Predicted, rows: NDArray[np.bool_], shift: Floats, floor: Floats
) -> tuple[Floats, Floats]:
    """The move from `shift` that these `rows` call for, and the precision of where it ends."""
    errors, slopes = predicted.errors[rows], predicted.slopes[rows]
    (count, size), weights = errors.shape, np.ones(len(errors))
    for _ in range(4):
        scatter = (errors.T * weights) @ errors / max(count, 1)
        # Few steps say little of how the entries' errors go together.
        scatter += size / (size + count) * (np.diag(np.diag(scatter)) - scatter)
        whitening = np.linalg.inv(np.linalg.cholesky(scatter + np.diag(floor**2)))
        white = errors @ whitening.T
        weights = (_FREEDOM + size) / (_FREEDOM + np.sum(white**2, axis=1))
    weights = np.minimum(weights, 1.0)  # Entries without noise must not make the rest seem exact.
    slopes = whitening @ slopes
    precision = np.eye(len(shift)) + np.einsum("n,ndp,ndq->pq", weights, slopes, slopes)
    gradient = shift + np.einsum("n,ndp,nd->p", weights, slopes, white)
    return -np.linalg.solve(precision, gradient), precision
