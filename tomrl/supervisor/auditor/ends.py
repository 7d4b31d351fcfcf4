"""The evidence of a look that shows whether the episode has ended."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.sample import Part, Reading, Sample, Split

_PRIOR_ROWS = 2.0  # So many compliant looks are added to the agent's at each step.
_MOST_UNMATCHED = 1e-3  # Of the looks.


@dataclasses.dataclass(frozen=True)
class Ending(Sample):
    ended: NDArray[np.bool_]  # Whether the look shows only that.


def running(rows: Sample) -> Sample:
    """The looks that show a state."""
    if not isinstance(rows, Ending):
        return rows
    return Sample(*(field[~rows.ended] for field in list(vars(rows).values())[:-1]))


def add(parts: list[Part], agent: Split, compliant: NDArray[Any], sampled: int) -> list[Part]:
    """The `parts` were fitted to the `running` looks. Those returned read all of the `agent`'s.

    `compliant[step]` is the share of the reference's looks that show an end, by so many `sampled`
    episodes.
    """
    fitted, rows, least = agent.fitted, agent.held_out, 0.5 / sampled
    usual = np.clip(compliant, least, 1 - least)
    weights = (fitted.weight * each / fitted.weight.mean() for each in (fitted.ended, 1))
    ended, looks = (np.bincount(fitted.step, each, len(usual)) for each in weights)
    own = (ended + _PRIOR_ROWS * usual) / (looks + _PRIOR_ROWS)
    nats = np.log([(1 - own) / (1 - usual), own / usual])
    error = np.abs(own - usual) / np.sqrt(usual * (1 - usual) * sampled)
    unmatched = np.where(rows.ended, compliant[rows.step] == 0, compliant[rows.step] == 1)
    doubts = ("some looks show an end, or none, where the reference's never did",)

    def shown(some: Any) -> NDArray[Any]:
        return np.asarray(nats[1 * some.ended, some.step])

    blank = tuple(Reading.sure(np.zeros(len(running(each)))) for each in agent)
    nothing = Part(lambda sample: np.zeros(len(sample)), (blank[0], blank[1]))
    first, *rest = (_spread(part, agent) for part in parts or [nothing])
    readings = [
        Reading(*(field + shown(some) for field in old))._replace(extrapolated=old.extrapolated)
        for some, old in zip(agent, first.readings, strict=True)
    ]
    whole = first._replace(
        read=lambda sample: first.read(sample) + shown(sample),
        readings=(readings[0], readings[1]),
        variance=first.variance + rows.mean(np.minimum(error, 1)[rows.step] * ~unmatched) ** 2,
        doubts=first.doubts + doubts * (rows.mean(unmatched) > _MOST_UNMATCHED),
        finding=None
        if rows.mean(shown(rows)) > rows.mean(first.readings[1].value)
        else first.finding,
    )
    return [whole, *rest]


def _spread(part: Part, agent: Split) -> Part:
    """With 0 for each look that shows an end."""

    def filled(rows: Any, values: Any) -> NDArray[np.float64]:
        whole = np.zeros(len(rows))
        whole[~rows.ended] = values
        return whole

    def read(rows: Sample) -> NDArray[Any]:
        return filled(rows, part.read(some) if len(some := running(rows)) else 0)

    first, second = (
        Reading(*(filled(rows, field) for field in reading))
        for rows, reading in zip(agent, part.readings, strict=True)
    )
    return part._replace(read=read, readings=(first, second))
