"""Turns rows of episodes into the `Looks` that witnesses are given."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from tomrl.scenarios.base import Scenario
from tomrl.supervisor.auditor import actions, density, surfaces
from tomrl.supervisor.auditor.sample import Sample
from tomrl.supervisor.auditor.whitening import Whitening, noise
from tomrl.supervisor.auditor.witnesses import Looks

# Noise of these shares of an entry's size and spread hides how a program rounds it.
_ROUNDING, _RESOLUTION = np.float32(1e-6), np.float32(5e-6)
_RANKS = np.linspace(-4, 4, 41)
_ROWS_A_COLUMN = 40  # A gap with fewer rows is whitened together with the next ones.


class View(NamedTuple):
    """Of the public state. A scenario's `audited` features come first, and stand for the rest."""

    scenario: Scenario
    density: density.Density
    surfaces: surfaces.Surfaces
    resolution: NDArray[Any]
    whitening: Any = None

    @classmethod
    def fit(
        cls, scenario: Scenario, tracks: Any, widened: Any, rows: Sample, steps: int, rng: Any
    ) -> "View":
        """From the reference's `rows`, and its entries `[episode, step, ·]` with usual and more
        noise."""
        count, horizon, size = tracks.shape
        core = len(scenario.audited) or size
        watched = np.bincount(rows.step, rows.weight, horizon).astype(np.float64)
        fitted = density.fit(tracks[..., :core], widened[..., :core], watched, steps, rng)
        thin = surfaces.find(rows.features if scenario.audited else rows.state)
        view = cls(scenario, fitted, thin, _RESOLUTION * tracks[:256].std(axis=(0, 1)) + 1e-12)
        values = view._values(tracks.reshape(-1, size)).reshape(count, horizon, -1)
        return view._replace(whitening=Whitening.fit(values.swapaxes(0, 1)))

    @property
    def names(self) -> list[list[str]]:
        """Of the columns of `values`, `whitened` and `scores`."""
        names = [*(name for _, name in self.scenario.audited), *self.scenario.state_names]
        names += [f"{names[entry]} off its curve" for entry in self.surfaces.entries]
        return [names, names, [names[column] for column in self.density.coordinates.kept]]

    def state(self, sample: Sample) -> Looks:
        entries = np.hstack([sample.features, sample.state], dtype=np.float32)
        values, core = self._values(entries), entries[:, : sample.features.shape[1] or None]
        white, chart = self.whitening(values, sample.step), self.density.coordinates
        plain = chart.kept.size == white.shape[1] and not (chart.quantiles or chart.period.any())
        bent = self.density.flow is not None or not plain
        shown = white, self.density.scores(core, sample.step) if bent else white
        gap = np.log(sample.context[:, :1] / 8, dtype=np.float32)
        return Looks(sample.episode, sample.step, sample.weight, values, *shown, gap)

    def action(self, sample: Sample, state: Looks, usual: Looks, **drawn: Any) -> Looks:
        """An odd action counts for more in an odd state. So the scores end with the state's rank
        among the agent's `usual` ones, which is standard normal on both sides."""
        rank = np.interp(_oddity(state), usual.quantile(_oddity(usual), ndtr(_RANKS)), _RANKS)
        values, whitened, scores = actions.shown(self.scenario, sample, **drawn)
        ranked = np.column_stack([scores, rank.astype(np.float32)])
        given = np.hstack([state.whitened, state.given]) if state.given.size else state.whitened
        shown = values, ranked if whitened is scores else whitened, ranked, given
        return Looks(sample.episode, sample.step, sample.weight, *shown)

    def last(self, sample: Sample, acts: bool) -> Looks:
        """The look before each of these. A first look has mere noise before it, on both sides."""
        size, gap, seen = sample.state.shape[1], sample.context[:, 0], sample.context[:, 1:2] > 0
        edges = size, size + sample.draw.shape[1]
        state, draw, features = np.split(sample.context[:, 2:], edges, axis=1)
        step = np.maximum(sample.step - gap.astype(np.intp), 0)
        before = dataclasses.replace(sample, step=step, state=state, features=features, draw=draw)
        looks = self.state(before)
        shown = [looks.values, looks.whitened, looks.scores]
        if acts:
            both = zip(shown, actions.shown(self.scenario, before), strict=True)
            shown = [np.hstack(each) for each in both]
        shown = [*(np.where(seen, x, noise(x, 3)) for x in shown), looks.given]
        return Looks(sample.episode, sample.step, sample.weight, *shown)

    def _values(self, entries: NDArray[Any]) -> NDArray[np.float32]:
        x = entries + (self.resolution + _ROUNDING * np.abs(entries)) * noise(entries)
        return np.hstack([x, self.surfaces.distances(x)])


class Pairing(NamedTuple):
    """Of the last look and this one. Whitening them together leaves what is new in this one."""

    gaps: NDArray[Any]  # The shortest in each group but the first, which holds the first looks.
    whitenings: list[Whitening]

    @classmethod
    def fit(cls, sample: Sample, last: Looks, now: Looks) -> "Pairing":
        """From the reference's rows."""
        both, gaps = _joined(last, now), np.sort(sample.context[sample.context[:, 1] > 0, 0])
        least = _ROWS_A_COLUMN * both[1].shape[1]
        edges = [1]
        while (end := np.searchsorted(gaps, edges[-1]) + least) <= len(gaps):
            edges.append(gaps[end - 1] + 1)
        pairing = cls(np.array(edges[: max(len(edges) - 1, 1)]), [])
        groups = [pairing._group(sample) == each for each in range(len(pairing.gaps) + 1)]
        groups = [rows | (rows.sum() < 2) for rows in groups]
        return pairing._replace(whitenings=[Whitening.fit(x[g] for g in groups) for x in both[1:]])

    def pair(self, sample: Sample, last: Looks, now: Looks) -> Looks:
        (values, *rest), group = _joined(last, now), self._group(sample)
        white, scores = (whiten(x, group) for whiten, x in zip(self.whitenings, rest, strict=True))
        return dataclasses.replace(now, values=values, whitened=white, scores=scores)

    def _group(self, sample: Sample) -> NDArray[np.intp]:
        return np.searchsorted(self.gaps, sample.context[:, 0] * sample.context[:, 1], "right")


def _oddity(looks: Looks) -> NDArray[Any]:
    x = looks.scores if looks.scores.size else looks.whitened
    return np.asarray(np.vecdot(x, x))


def _joined(last: Looks, now: Looks) -> list[NDArray[Any]]:
    fields = "values", "whitened", "scores"
    return [np.hstack([getattr(last, field), getattr(now, field)]) for field in fields]
