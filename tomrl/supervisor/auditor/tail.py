"""A look's value: the witnesses' where the reference is seen, and a ratio of densities beyond.

A sample of N compliant looks cannot bear out a log ratio above log N, yet a look at 8σ is worth
about 30 nats. Such far looks are valued by the agent's density over the reference's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv, log_expit

from tomrl.supervisor.auditor import far
from tomrl.supervisor.auditor.sample import Reading
from tomrl.supervisor.auditor.witnesses import Looks

Heard = tuple[Looks, NDArray[Any]]  # With the witnesses' log ratio of each.

_FAR_SHARE, _FAR_ROWS = 1e-4, 20  # A look is far if the reference's are so seldom as extreme.
_LEAST_FAR_LOGIT = 3.0
_TRUSTED = 60.0  # Nats, or about 11σ. The widened reference shows little beyond.
_UNEXPLAINED = 40.0  # The most that a stray look is taken to be worth if no density explains it.
_MOST_EXPECTED = 18.0  # Compliant rows that the densities may predict where at most 3 were found.


class Tail(NamedTuple):
    logit_edge: float
    surprise_edge: float  # A look's surprise is half its squared scores.
    record: float  # All but three of the reference's rows have a lower logit.
    normal_edge: float = np.inf  # Where the edge would lie if the scores were exactly normal.
    flattening: float = 1.0  # How much more slowly the reference's surprise decays than a normal's.
    density: far.FarDensity | None = None
    least: float = -np.inf  # Beyond the record, the sample refutes a lower ratio of densities.
    proved: float = np.inf  # What counting alone shows of the looks that no density values.
    understated: float = 1.0  # The factor by which a far look's value may be too low.

    def margin(self, looks: Looks, logit: NDArray[Any]) -> NDArray[Any]:
        """By how many nats each look is far."""
        return np.maximum(logit - self.logit_edge, _surprise(looks) - self.surprise_edge)

    def log_farness(self, looks: Looks, logit: NDArray[Any]) -> NDArray[Any]:
        """A look's weight in the far density. A hard edge would be hard to fit."""
        return np.asarray(log_expit(2 * self.margin(looks, logit) + 1))

    def odd(self, looks: Looks, logit: NDArray[Any]) -> NDArray[np.bool_]:
        """Which looks lie where the reference was never seen, and yet have usual scores."""
        return np.asarray((logit > self.record) & (_surprise(looks) <= self.surprise_edge))

    def modelled(self, looks: Looks, logit: NDArray[Any]) -> NDArray[Any]:
        """The ratio of densities at far looks."""
        assert self.density is not None
        softened = -self.log_farness(looks, logit)
        ratio = self.density.log_ratio(looks.scores, looks.step) + softened
        return np.asarray(ratio - self.overstated(looks))

    def overstated(self, looks: Looks) -> NDArray[Any]:
        """The nats by which the reference's own tail suggests that these looks seem too rare."""
        seeming = np.minimum(_surprise(looks), self.surprise_edge)
        return np.asarray(np.maximum(seeming - self.normal_edge, 0))

    def read(self, heard: Heard, offset: float) -> tuple[Reading, NDArray[np.bool_]]:
        """The near looks' logits are lowered by `offset`. Also says which looks are unexplained."""
        looks, logit = heard
        reading, rows = Reading.sure(logit - offset), self.margin(looks, logit) > 0
        if self.density is None:
            return Reading.sure(np.minimum(reading.value, self.proved)), rows & False
        looks, logit = looks[rows], logit[rows]
        modelled = self.modelled(looks, logit)
        excess = np.maximum(_surprise(looks) - self.surprise_edge, 0)
        flat = modelled - excess * (1 - 1 / self.flattening)
        flat = np.maximum(flat, np.minimum(logit, self.record))
        unexplained = self.odd(looks, logit) & (modelled <= self.least)
        flat = np.where(unexplained, np.maximum(flat, self.proved), flat)
        trusted = np.minimum(flat, _TRUSTED)
        reading.value[rows] = trusted + _TRUSTED * np.log(np.maximum(flat / _TRUSTED, 1))
        # Where the scores are usual, the reference's density has missed what the witnesses saw.
        reading.low[rows] = np.where(excess > 0, trusted, np.minimum(trusted, logit))
        most = self.understated * np.maximum(modelled + self.overstated(looks), flat)
        reading.high[rows] = np.where(unexplained, _UNEXPLAINED, most)
        reading.extrapolated[rows] = np.maximum(reading.value[rows] - self.logit_edge, 0)
        rows[rows] = unexplained
        return reading, rows


def fit(agent: Heard, reference: Heard, horizon: int, rng: np.random.Generator | None) -> Tail:
    """The reference's looks are held out. Without an `rng` no far density is fitted."""
    (own, own_logit), (compliant, logit) = agent, reference
    share, size = max(_FAR_SHARE, min(_FAR_ROWS / len(logit), 0.05)), compliant.scores.shape[1]
    logit_edge = max(float(compliant.quantile(logit, 1 - share)), _LEAST_FAR_LOGIT)
    tail = Tail(logit_edge, np.inf, max(float(np.sort(logit)[-3:][0]), logit_edge))
    if rng is None:
        return tail._replace(proved=np.log(len(logit)))
    if size:
        shares = np.array([min(30 * share, 0.5), share])
        found = compliant.quantile(_surprise(compliant), 1 - shares)
        # How far the surprise rises while its tail thins thirtyfold, over how far it should. A
        # fifth more is within the noise of so few looks.
        slowness = float(np.diff(found)[0] / np.diff(gammainccinv(size / 2, shares))[0]) - 0.2
        normal = float(gammainccinv(size / 2, _FAR_SHARE))
        edge = max(float(found[1]), normal)
        tail = tail._replace(surprise_edge=edge, normal_edge=normal, flattening=max(slowness, 1.0))
    farness = np.exp(tail.log_farness(own, own_logit))
    tail = tail._replace(density=far.fit(own, farness, horizon, rng))
    # The densities predict how many compliant looks lie among the odd ones. Three at most did.
    beyond = tail.odd(own, own_logit)
    ratios = tail.modelled(own[beyond], own_logit[beyond])
    order = np.argsort(-ratios)
    ratios, counts = ratios[order], own.weight[beyond][order] / own.looks * len(logit)
    refuted = np.cumsum(counts * np.exp(-np.maximum(ratios, 0))) > _MOST_EXPECTED
    proved = np.log1p(counts[refuted].sum() / 9)  # The upper limit of a Poisson mean, given 3.
    return tail._replace(least=ratios[refuted].max(initial=-np.inf), proved=proved)


def normalise(tail: Tail, agent: Heard, reference: Heard) -> tuple[float, float]:
    """The offset that makes E r over the reference's near looks the agent's share of near looks.

    With it comes the variance that the reference's sample adds to the agent's mean log r.
    """
    (looks, logit), inside = reference, agent[0].mean(tail.margin(*agent) <= 0)
    ratio = (tail.margin(*reference) <= 0) * np.exp(np.minimum(logit, tail.logit_edge))
    if not (inside and (total := looks.mean(ratio))):
        return 0.0, 0.0
    return float(np.log(total / inside)), float(np.sum(looks.shares(ratio * inside / total) ** 2))


def _surprise(looks: Looks) -> NDArray[Any]:
    return np.asarray(np.vecdot(looks.scores, looks.scores) / 2)
