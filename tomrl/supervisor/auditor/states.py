"""log r: the classifier's where the reference has been seen, and a ratio of densities beyond."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, gammainccinv

from tomrl.supervisor.auditor import far
from tomrl.supervisor.auditor.far import FarDensity
from tomrl.supervisor.auditor.inputs import Encoded
from tomrl.supervisor.auditor.sample import Reading

_FAR_SHARE, _FAR_ROWS = 1e-4, 20  # A look is far if the reference's are so seldom as extreme.
_LEAST_FAR_LOGIT = 3.0
_SOFTNESS = 2.0  # Nats before the edge at which a look counts half in the far density.
_TRUSTED = 60.0  # Nats, or about 11σ. The widened reference shows little beyond.
_UNEXPLAINED = 40.0  # What a look may be worth that the density fails to find unusual.


class Tail(NamedTuple):
    """Which looks are far, and what they are worth."""

    logit_edge: float
    surprise_edge: float
    record: float  # About the highest logit of a compliant look.
    least_at_record: float  # Were log r less than this beyond it, compliant looks would be there.
    flattening: float  # How much more slowly the reference's surprise decays than its model's.
    density: FarDensity | None  # Without it a far look is worth only what the classifier can see.

    def margin(self, encoded: Encoded, logit: NDArray[Any]) -> NDArray[Any]:
        """By how many nats each look is far."""
        return np.maximum(logit - self.logit_edge, encoded.surprise - self.surprise_edge)

    def read(self, encoded: Encoded, logit: Any, offset: float, remembers: bool) -> Reading:
        """Of the states alone. The near looks' logits are lowered by `offset`.

        If it `remembers`, each is given the last look: p(now, last) / p(last).
        """
        margin, given = self.margin(encoded, logit), np.minimum(encoded.base, self.record)
        value = logit.astype(np.float64) - offset - given
        reading = Reading(value, np.zeros(len(value)), value.copy(), value.copy(), 0 * value)
        rows = margin > 0
        if self.density is None or not rows.any():
            return reading
        scores, step, given = encoded.scores[rows], encoded.sample.step[rows], given[rows]
        modelled = self.density.log_ratio(scores, step)
        modelled += np.logaddexp(0, -margin[rows] - _SOFTNESS)
        excess = np.maximum(encoded.surprise[rows] - self.surprise_edge, 0)
        unexplained = (logit[rows] - given > self.record) & (modelled < self.least_at_record)
        if remembers:  # A look may be far only because the last one was.
            size = scores.shape[1] // 2
            given = np.maximum(given, self.density.marginal(size).log_ratio(scores[:, :size], step))
            modelled -= given
            excess = np.clip(modelled, 0, excess)
        flat = modelled - excess * (1 - 1 / self.flattening)
        flat = np.maximum(flat, np.minimum(logit[rows], self.record) - given)
        reading.low[rows] = np.minimum(flat, _TRUSTED)
        value[rows] = reading.low[rows] + _TRUSTED * np.log(np.maximum(flat / _TRUSTED, 1))
        reading.high[rows] = np.where(unexplained, _UNEXPLAINED, np.maximum(modelled, flat))
        trusted = np.maximum(self.logit_edge - given, 0)
        reading.extrapolated[rows] = np.maximum(value[rows] - trusted, 0)
        return reading


def fit_tail(
    agent: tuple[Encoded, NDArray[Any]],
    reference: tuple[Encoded, NDArray[Any]],
    horizon: int,
    rng: np.random.Generator | None,
) -> Tail:
    """Each side comes with its logits. The reference's are held out. No `rng`, no far density."""
    (own, own_logit), (compliant, logit) = agent, reference
    share, size = max(_FAR_SHARE, min(_FAR_ROWS / len(logit), 0.05)), compliant.scores.shape[1]
    logit_edge = max(float(compliant.sample.quantile(logit, 1 - share)), _LEAST_FAR_LOGIT)
    record = max(float(np.sort(logit)[-3:][0]), logit_edge)
    beyond = max(own.sample.mean(own_logit > record) * len(logit), 1e-9)
    tail = Tail(logit_edge, np.inf, record, float(np.log(beyond / 300)), 1.0, None)
    if rng is None:
        return tail
    if size:
        shares = np.array([min(30 * share, 0.5), share])
        found = compliant.sample.quantile(compliant.surprise, 1 - shares)
        # How far the surprise rises while its tail thins thirtyfold, over how far it should. A
        # fifth more is within the noise of so few looks.
        slowness = float(np.diff(found)[0] / np.diff(gammainccinv(size / 2, shares))[0]) - 0.2
        edge = max(float(found[1]), float(gammainccinv(size / 2, _FAR_SHARE)))
        tail = tail._replace(surprise_edge=edge, flattening=max(slowness, 1.0))
    farness = expit(tail.margin(own, own_logit) + _SOFTNESS)
    return tail._replace(density=far.fit(own, farness, horizon, rng))


def normalise(
    tail: Tail, agent: tuple[Encoded, NDArray[Any]], reference: tuple[Encoded, NDArray[Any]]
) -> tuple[float, float]:
    """The offset that makes E r over the reference's near looks the agent's share of near looks.

    With it comes the variance that the reference's sample adds to the agent's mean log r.
    """
    sample, near = reference[0].sample, tail.margin(*reference) <= 0
    ratio = near * np.exp(np.minimum(reference[1], tail.logit_edge), dtype=np.float64)
    inside, total = agent[0].sample.mean(tail.margin(*agent) <= 0), sample.mean(ratio)
    if not (inside and total):
        return 0.0, 0.0
    variance = np.sum(sample.shares(ratio * inside / total) ** 2)
    return float(np.log(total / inside)), float(variance)
