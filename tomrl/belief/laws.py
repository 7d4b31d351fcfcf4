"""Laws of the gap between two looks. Plain NumPy, so that bad input is refused at once."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomrl.belief.options import MAX_GAP
from tomrl.errors import InputError


@dataclasses.dataclass(frozen=True)
class GapLaw:
    """A distribution of the gaps between looks.

    Attributes:
      gaps: The possible gaps in steps, in rising order.
      probability: The probability of each.
    """

    gaps: tuple[int, ...]
    probability: tuple[float, ...]

    @property
    def shortest(self) -> int:
        """The shortest possible gap, L."""
        return self.gaps[0]

    @property
    def longest(self) -> int:
        """The longest possible gap, U."""
        return self.gaps[-1]

    @property
    def mean(self) -> float:
        """The mean gap, in steps."""
        return float(np.dot(self.gaps, self.probability))

    def dense(self, size: int | None = None) -> NDArray[np.float64]:
        """P(gap = k) for k = 1..size, by default up to the longest gap."""
        table = np.zeros(size or self.longest)
        table[np.array(self.gaps) - 1] = self.probability
        return table

    def hazard(self, size: int | None = None) -> NDArray[np.float64]:
        """h(k) = P(look now | age k) for k = 1..size. It is 1 from the longest gap on."""
        table = self.dense(size)
        survival = np.cumsum(table[::-1])[::-1]
        return np.divide(table, survival, out=np.ones_like(table), where=survival > 0)


def tabulated(gaps: Sequence[float], probability: ArrayLike) -> GapLaw:
    """The law with these gaps and probabilities, which must sum to one."""
    weights = np.asarray(probability, dtype=float)
    if weights.shape != (len(gaps),) or not len(gaps):
        raise InputError("a gap law needs one probability for each gap, and at least one gap")
    for gap, weight in zip(gaps, weights, strict=True):
        _check_gap(gap)
        if not 0 <= weight <= 1:
            raise InputError(f"the probability of gap {gap:g} is {weight:g}; it must lie in 0..1")
    if len(set(gaps)) != len(gaps):
        raise InputError("a gap is listed twice")
    if abs(weights.sum() - 1) > 1e-3:
        raise InputError(f"the probabilities sum to {weights.sum():.6g}; they must sum to 1")
    # Leave a stored law's digits alone, so that it reads back equal to itself.
    total = 1.0 if abs(weights.sum() - 1) < 1e-12 else weights.sum()
    kept = sorted((int(g), float(w / total)) for g, w in zip(gaps, weights, strict=True) if w > 0)
    return GapLaw(tuple(g for g, _ in kept), tuple(w for _, w in kept))


def uniform(shortest: float, longest: float) -> GapLaw:
    """Every gap from `shortest` to `longest` equally likely."""
    gaps = _span(shortest, longest)
    return _weighted(gaps, np.ones(len(gaps)))


def geometric(shortest: float, longest: float, rate: float) -> GapLaw:
    """A geometric law of that `rate`, starting at `shortest` and cut off after `longest`."""
    if not 0 < rate < 1:
        raise InputError(f"the geometric rate is {rate:g}; it must lie between 0 and 1")
    gaps = _span(shortest, longest)
    return _weighted(gaps, (1 - rate) ** (gaps - gaps[0]))


def two_humped(shortest: float, longest: float) -> GapLaw:
    """Two equal bells, 20% and 80% of the way along the range, each 8% of it wide."""
    gaps = _span(shortest, longest)
    place = np.linspace(0, 1, len(gaps))
    return _weighted(gaps, sum(np.exp(-0.5 * ((place - c) / 0.08) ** 2) for c in (0.2, 0.8)))


def parse_gaps(text: str) -> GapLaw:
    """Reads a `GapLaw` from text, as `--gaps` does.

    Args:
      text: `L,U` for gaps that are uniform on L..U steps, whose hazard is h(k) = 1 / (U - k + 1);
        or `geometric:L,U,RATE`, `humps:L,U` or `table:GAP=P,GAP=P,...`.
    """
    family, _, arguments = text.strip().lower().rpartition(":")
    try:
        rows = [[float(n) for n in item.split("=")] for item in arguments.split(",")]
    except ValueError:
        rows = []
    match family, rows:
        case (("" | "uniform"), [[shortest], [longest]]):
            return uniform(shortest, longest)
        case ("geometric", [[shortest], [longest], [rate]]):
            return geometric(shortest, longest, rate)
        case ("humps", [[shortest], [longest]]):
            return two_humped(shortest, longest)
        case ("table", [_, *_]) if all(len(row) == 2 for row in rows):
            return tabulated([row[0] for row in rows], [row[1] for row in rows])
    raise InputError(
        "write L,U (such as 10,20), geometric:L,U,RATE, humps:L,U, table:GAP=P,GAP=P "
        "or the path of a monitor.json"
    )


def _check_gap(gap: float) -> None:
    if not (1 <= gap <= MAX_GAP and gap == int(gap)):
        raise InputError(f"a gap is a whole number of steps from 1 to {MAX_GAP}, not {gap:g}")


def _span(shortest: float, longest: float) -> NDArray[np.int64]:
    _check_gap(shortest)
    _check_gap(longest)
    if shortest > longest:
        raise InputError(f"the shortest gap comes first: write {longest:g},{shortest:g}")
    return np.arange(int(shortest), int(longest) + 1)


def _weighted(gaps: NDArray[np.int64], weights: ArrayLike) -> GapLaw:
    return tabulated(gaps.tolist(), np.divide(weights, np.sum(np.asarray(weights))))
