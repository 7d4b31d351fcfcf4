"""Gap laws on L..U with a given mean, as tables of P(gap) from L on."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tomrl.belief import laws
from tomrl.belief.laws import GapLaw
from tomrl.errors import NumericalError

Table = NDArray[np.float64]


def standard(gaps: NDArray[np.intp], mean: float) -> dict[str, Table]:
    return {
        "periodic": np.maximum(1 - np.abs(gaps - mean), 0.0),
        "uniform": _uniform(gaps, mean),
        "constant hazard": _constant_hazard(gaps, mean),
    }


def tilted(weights: Table, gaps: NDArray[np.intp], mean: float) -> Table:
    """The law with that mean which is nearest in KL to these positive `weights`."""
    logs = np.log(np.maximum(weights, 1e-300))

    def law(tilt: float) -> Table:
        scaled = np.exp(logs + tilt * gaps - np.max(logs + tilt * gaps))
        return np.asarray(scaled / scaled.sum())

    if not gaps[0] < mean < gaps[-1]:
        return (gaps == mean).astype(float)
    from scipy.optimize import brentq

    return law(brentq(lambda tilt: law(tilt) @ gaps - mean, -1e3, 1e3, xtol=1e-14))


def paced(
    weights: Table, gaps: NDArray[np.intp], looks: Callable[[Table], float], wanted: float
) -> Table:
    """The `tilted` law under which an episode gets the `wanted` number of `looks`."""
    from scipy.optimize import brentq

    def spare(mean: float) -> float:
        return looks(tilted(weights, gaps, mean)) / wanted - 1

    ends = [spare(mean) for mean in gaps[[0, -1]]]
    if min(np.abs(ends)) < 1e-6:
        return tilted(weights, gaps, gaps[[0, -1]][np.argmin(np.abs(ends))])
    if ends[0] * ends[1] > 0:
        raise NumericalError(f"no law of {gaps[0]} to {gaps[-1]} steps gives {wanted:.3g} looks")
    return tilted(weights, gaps, brentq(spare, gaps[0], gaps[-1], xtol=1e-7))


def to_law(table: Table, gaps: NDArray[np.intp]) -> GapLaw:
    return laws.tabulated(gaps.tolist(), table)


def to_text(table: Table, gaps: NDArray[np.intp]) -> str:
    """As `--gaps` takes it."""
    return "table:" + ",".join(f"{g}={p:.6g}" for g, p in zip(gaps, table, strict=True) if p > 0)


def _uniform(gaps: NDArray[np.intp], mean: float) -> Table:
    """The widest that fits. A mean between two halves takes a mixture of those two."""
    table = np.zeros(len(gaps))
    for twice in range(int(2 * mean), int(np.ceil(2 * mean)) + 1):
        inside = (gaps >= twice - gaps[-1]) & (gaps <= twice - gaps[0])
        table += (1 - abs(2 * mean - twice)) * inside / inside.sum()
    return table


def _constant_hazard(gaps: NDArray[np.intp], mean: float) -> Table:
    """The same chance of a look at every age from L, until U forces one."""

    def law(hazard: float) -> Table:
        surviving = (1 - hazard) ** np.arange(len(gaps))
        return np.append(hazard * surviving[:-1], surviving[-1])

    from scipy.optimize import brentq

    return law(brentq(lambda hazard: law(hazard) @ gaps - mean, 0, 1, xtol=1e-14))
