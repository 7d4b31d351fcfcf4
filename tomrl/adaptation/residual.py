"""Fits what the parameters leave unexplained, by forward selection among simple terms.

A term enters only if chance would seldom make any of the candidates look as good. So a simulator
that is right gets no residual, and a constant force gets just a constant. Straight terms are tried
first, as they carry over to states that the log has not visited. The curved ones level off there.
"""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.adaptation.prediction import Floats
from tomrl.scenarios.adapted.world import EDGES, World, basis

_MOST_TERMS = 12  # For each entry of the state.
_ROWS_A_TERM = 10
_PAIRED_INPUTS = 12  # With more inputs, products of two steps would be too many to try.
_CAUTION = 6.0  # Added to 2 log(candidates), it leaves chance about one pick in a hundred.
_LIKELY = 4.0  # The t² that admits a term which another entry already has.


def fit(world: World, inputs: Floats, errors: Floats, floor: Floats) -> World:
    """The `world` with a residual. An entry whose `floor` is infinite gets none."""
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    scale = np.where(spread > 1e-6 * np.abs(centre), spread, 1.0)
    terms, values = _candidates(inputs.shape[1]), basis((inputs - centre) / scale)
    columns = np.asfortranarray(values[:, terms[:, 0]] * values[:, terms[:, 1]])
    size, straight = errors.shape[1], 1 + inputs.shape[1]
    stages = [
        (np.arange(count), 2 * np.log(count * size) + _CAUTION) for count in (straight, len(terms))
    ]
    searches = [_Search(columns, *each) for each in zip(errors.T, floor, strict=True)]
    for search, stage in itertools.product(searches, stages):
        search.extend(*stage)
    used = np.array(sorted({term for search in searches for term in search.terms}), int)
    weights, roots = np.zeros((size, len(used))), np.zeros((size, len(used), len(used)))
    for entry, search in enumerate(searches):
        search.extend(used, _LIKELY)  # A force that changes a speed also moves a position.
        if own := search.terms:
            places, inverse = np.searchsorted(used, own), np.linalg.pinv(columns[:, own])
            weights[entry, places] = inverse @ errors[:, entry]
            root = np.linalg.qr(inverse.T).R.T
            roots[entry][np.ix_(places, places)] = np.sqrt(search.variance) * root
    return world._replace(
        centre=centre, scale=scale, terms=terms[used], weights=weights, weight_roots=roots
    )


def inputs_of(world: World) -> list[int]:
    """The inputs on which the residual depends."""
    return sorted({(int(place) - 1) % len(world.centre) for place in world.terms.ravel() if place})


def _candidates(inputs: int) -> NDArray[np.intp]:
    """Each entry of the basis alone, and then products of two of its middle steps."""
    alone = [(0, place) for place in range(1 + inputs * (1 + len(EDGES)))]
    middle = range(1 + 2 * inputs, 1 + len(EDGES) * inputs) if inputs <= _PAIRED_INPUTS else ()
    return np.array([*alone, *itertools.combinations_with_replacement(middle, 2)])


class _Search:
    """Least squares for one entry, with every column kept orthogonal to those that it has taken."""

    def __init__(self, columns: Floats, errors: Floats, floor: float) -> None:
        self._columns, self._floor = columns, floor
        self._sizes = np.einsum("nc,nc->c", columns, columns)
        self._left, self._along = self._sizes.copy(), errors @ columns
        self._squares, self._taken = float(errors @ errors), list[Floats]()
        self.terms: list[int] = []

    @property
    def variance(self) -> float:
        return max(self._squares, 0.0) / (len(self._columns) - len(self.terms))

    def extend(self, among: Any, threshold: float) -> None:
        """Takes the best of these columns for as long as its t² passes the `threshold`."""
        rows = len(self._columns)
        while len(among) and len(self.terms) < min(_MOST_TERMS, rows // _ROWS_A_TERM):
            new = self._left[among] > 1e-6 * self._sizes[among] + 1e-12
            gains = new * self._along[among] ** 2 / np.where(new, self._left[among], 1.0)
            rest = max(self._squares - gains.max(), 0.0) / (rows - len(self.terms) - 1)
            if not gains.max() > threshold * (rest + self._floor**2):
                return
            # The constant comes first, or a term that is nearly constant might stand in for it.
            self._take(int(among[gains.argmax()]) if self.terms else 0)

    def _take(self, term: int) -> None:
        overlap = self._columns[:, term] @ self._columns
        overlap -= sum(each[term] * each for each in self._taken)
        length = np.sqrt(self._left[term])
        overlap, explained = overlap / length, self._along[term] / length
        self._left, self._along = self._left - overlap**2, self._along - explained * overlap
        self._squares -= explained**2
        self._taken.append(overlap)
        self.terms.append(term)
