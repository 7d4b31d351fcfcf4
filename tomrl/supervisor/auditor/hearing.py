"""Puts one question to the witnesses: how much do these looks differ from the reference's?"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tomrl.supervisor.auditor import findings, panel, tail
from tomrl.supervisor.auditor.sample import Part, Sample
from tomrl.supervisor.auditor.witnesses import (
    Looks,
    Witness,
    classifier,
    histograms,
    normals,
    oblique,
)
from tomrl.supervisor.options import Effort

_MODEL_ERROR = 0.05  # At the usual effort.
_LONE_ERROR = 0.35  # Upwards, of evidence that only one kind of witness finds.
_MOST_MISFIT = 0.15  # Nats by which E r under the reference may miss 1.
_MOST_UNEXPLAINED = 3e-4  # Of the looks.
_UNSEEN = "some looks fall where the reference was never seen, and its density cannot value them"


class Question(NamedTuple):
    looks: Sequence[Looks]  # The agent's fitted and held-out ones, and then the reference's.
    encode: Callable[[Sample], Looks]  # Gives the same of any other rows.
    names: Sequence[list[str]]  # Of the columns of `values`, `whitened` and `scores`.
    understated: float = 1.0  # The factor by which the scores may understate a far look.
    share: float = 1.0  # Of the classifier's width and steps.


def usual_witnesses(
    looks: Looks, effort: Effort, horizon: int, share: float = 1.0
) -> dict[str, Witness]:
    """For such `looks`. The classifier gets that `share` of its width and its steps."""
    width, steps = (math.ceil(share * each) for each in (effort.width, effort.steps))
    witnesses: dict[str, Witness] = {
        "normal laws": functools.partial(normals.fit, field="whitened"),
        "straightened normal laws": functools.partial(normals.fit, field="scores"),
        "histograms": histograms.fit,
        "oblique histograms": oblique.fit,
        "classifier": functools.partial(classifier.fit, horizon=horizon, width=width, steps=steps),
    }
    if looks.scores is looks.whitened or not looks.scores.size:
        del witnesses["straightened normal laws"]
    return witnesses


def hear(
    question: Question,
    effort: Effort,
    own: Mapping[str, Witness],
    horizon: int,
    rng: np.random.Generator,
) -> Part:
    """A user's `own` witnesses are heard beside the usual ones."""
    looks, encode = question.looks, question.encode
    witnesses = usual_witnesses(looks[0], effort, horizon, question.share)
    heard = panel.fit({**witnesses, **own}, looks[0], looks[2], rng)
    ours, theirs = ([(each, heard(each)) for each in side] for side in (looks[:2], looks[2:]))
    far = tail.fit(ours[0], theirs[1], horizon, rng if effort.trained_enough else None)
    far = far._replace(understated=question.understated)
    offsets, variances = zip(*map(tail.normalise, [far] * 2, ours, theirs), strict=True)
    (first, _), (second, unexplained) = map(far.read, ours, offsets)
    misfit = abs(offsets[1]) * looks[1].mean(far.margin(*ours[1]) <= 0) > _MOST_MISFIT
    doubts = (f"its ratio averages {np.exp(offsets[1]):.2f} under the reference, and not 1",)
    doubts = doubts * misfit + (_UNSEEN,) * (looks[1].mean(unexplained) > _MOST_UNEXPLAINED)

    def value(some: Looks) -> np.ndarray:
        return far.read((some, heard(some)), offsets[1])[0].value

    # Evidence that no second witness bears out may have a shape that none of them fits well.
    near = max(looks[1].mean(second.value - second.extrapolated), 0)
    growth = sum(getattr(each, "growth", 0.0) for each in heard.log_ratios.values())
    error = _MODEL_ERROR * max(effort.usual_steps / effort.steps, 1) ** 0.5
    found = findings.locate(heard.shares, value, looks[1], looks[3], second.value, question.names)
    return Part(
        read=lambda sample: value(encode(sample)),
        readings=(first, second),
        variance=sum(variances) / 4,
        growth=growth,
        model_error=error,
        doubts=doubts,
        finding=found,
        missed=_LONE_ERROR * heard.lone**2 * near,
    )
