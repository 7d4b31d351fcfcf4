"""The law of gaps that were seen exactly, smoothed as far as held-out gaps reward it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from tomrl.belief import laws
from tomrl.belief.laws import GapLaw

Floats = NDArray[np.float64]

_BANDWIDTHS = (0.0, *(0.35 * 1.4 ** np.arange(22)))  # Steps.
_CONFIDENCE = 0.95
_TILTS = 20


class Fit(NamedTuple):
    law: GapLaw
    gaps: float  # How many it rests on; fewer than there were if tokens are noisy.
    smoothing: dict[str, float]


def latest_stretches(
    tokens: NDArray[np.bool_], starts: Sequence[int], window: int
) -> list[NDArray[np.bool_]]:
    """The last `window` steps, cut where an episode starts."""
    first = max(len(tokens) - window, 0)
    return np.split(tokens[first:], [s - first for s in starts if first < s < len(tokens)])


def silences(stretches: list[NDArray[np.bool_]]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The steps from each token to the next, and from each stretch's last token to its end."""
    arrivals = [(np.flatnonzero(each), len(each)) for each in stretches if each.any()]
    between = np.concatenate([np.diff(steps) for steps, _ in arrivals])
    return between, np.array([length - 1 - steps[-1] for steps, length in arrivals])


def fit(gaps: NDArray[np.intp], unfinished: NDArray[np.intp]) -> Fit:
    """From whole `gaps`, and from gaps that were `unfinished` after so many steps.

    The unfinished ones enter as in Kaplan and Meier's estimate; without them a short episode would
    favour short gaps. If one outlasts every whole gap, it is taken to end on the next step.
    Smoothing keeps the mean, and never reaches beyond the gaps that were seen.
    """
    if len(unfinished) and (last := unfinished.max()) >= gaps.max():
        gaps = np.append(gaps, unfinished[unfinished == last] + 1)
        unfinished = unfinished[unfinished < last]
    shortest, longest = int(gaps.min()), int(gaps.max())
    seen = np.bincount(gaps)
    cut = np.bincount(np.minimum(unfinished, longest - 1), minlength=longest + 1)
    hazard = seen / np.cumsum((seen + cut)[::-1])[::-1]
    rough = (hazard * np.cumprod([1, *(1 - hazard[:-1])]))[shortest:]
    scores = [_held_out(seen[shortest:], _kernel(len(rough), width)) for width in _BANDWIDTHS]
    width = _BANDWIDTHS[int(np.argmax(scores))]
    smooth = rough @ _kernel(len(rough), width)
    smooth[(smooth < 0.01 / len(gaps)) & (rough == 0)] = 0
    law = laws.tabulated(range(shortest, longest + 1), _with_mean_of(rough, smooth))
    return Fit(law, len(gaps), {"bandwidth": float(width)})


def uncertainty(found: Fit) -> dict[str, Any]:
    """95% intervals for each probability (Jeffreys') and for the mean, from so many gaps."""
    law, count, tail = found.law, found.gaps, (1 - _CONFIDENCE) / 2
    chance, gaps = np.array(law.probability), np.array(law.gaps)
    low, high = scipy.special.betaincinv(
        count * chance + 0.5, count * (1 - chance) + 0.5, [[tail], [1 - tail]]
    )
    error = np.sqrt(chance @ (gaps - law.mean) ** 2 / max(count - 1, 1))
    margin = float(scipy.special.stdtrit(max(count - 1, 1), 1 - tail) * error)
    return {
        "probability_low": np.minimum(low, chance).tolist(),
        "probability_high": np.maximum(high, chance).tolist(),
        "mean_gap_low": max(law.mean - margin, 1.0),
        "mean_gap_high": law.mean + margin,
        "outside": min(2 / (count + 1), 1.0),  # At most: the next gap's chance of a new extreme.
        "gaps_seen": round(count),
        "smoothing": found.smoothing,
    }


def _kernel(size: int, width: float) -> Floats:
    """`[from, to]`: a bell about each gap, folded back at both ends of the range."""
    if not width:
        return np.eye(size)
    to, about = np.arange(size), np.arange(size)[:, None]
    images = about, -1 - about, 2 * size - 1 - about
    bells = np.sum([np.exp(-0.5 * ((to - image) / width) ** 2) for image in images], axis=0)
    return np.asarray(bells / bells.sum(axis=1, keepdims=True))


def _held_out(seen: NDArray[np.intp], kernel: Floats) -> float:
    """The log likelihood of each gap under the law of the others.

    One more gap is spread over the whole range, or a lone outlier would call for a very wide bell.
    """
    others = np.maximum(seen @ kernel - np.diag(kernel), 0) + 1 / len(seen)
    return float(seen @ np.log(others / seen.sum()))


def _with_mean_of(rough: Floats, smooth: Floats) -> Floats:
    """`smooth`, tilted by Newton's method until the two have one mean."""
    place, tilt = np.arange(len(rough)) - rough @ np.arange(len(rough)), 0.0
    log = np.log(smooth, out=np.full(len(smooth), -np.inf), where=smooth > 0)
    for _ in range(_TILTS):
        tilted = scipy.special.softmax(log + tilt * place)
        mean = tilted @ place
        tilt -= mean / max(tilted @ (place - mean) ** 2, 1e-12)
    return np.asarray(tilted)
