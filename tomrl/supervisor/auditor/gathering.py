"""Draws the episodes that an auditor needs, a batch at a time, and keeps only rows of them."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.scenarios import compliance
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations, Episodes
from tomrl.supervisor.auditor import sample
from tomrl.supervisor.auditor.descent import in_chunks
from tomrl.supervisor.auditor.sample import Places, Sample
from tomrl.supervisor.auditor.views import View
from tomrl.supervisor.options import MOST_ROWS, USUAL_ROWS, Effort
from tomrl.supervisor.subjects import Subject, as_recorded

BATCH = 1024
TRACKS = 4096  # The most whole episodes that the reference's density is fitted on.

_CHUNK = 256
_ROWS_A_LOOK = 1.5
_WIDENING = 2.5  # Times the reference's action noise, which brings 8σ within about 3.


class Gathered(NamedTuple):
    agent: Sample
    reference: Sample | None  # Seen at the agent's own steps, with the same weights.
    running: NDArray[Any]  # How many of the agent's episodes had not ended, at each step.


def counts_states(scenario: Scenario, kind: str) -> bool:
    """For that `kind` of auditor. A list of states gives no law from one look to the next."""
    listed = scenario.listed is not None and kind != "last-look"
    return listed or scenario.reference_table is not None


class Source(NamedTuple):
    subject: Subject
    kind: str  # Of auditor.
    effort: Effort

    @property
    def counts(self) -> bool:
        return counts_states(self.subject.scenario, self.kind)

    def gather(self, count: int, held_out: bool, key: Array, rng: np.random.Generator) -> Gathered:
        subject, scenario = self.subject, self.subject.scenario
        counted, (own_key, reference_key) = self.counts, _keys(key)
        ours, theirs, total = list[Sample](), list[Sample](), 0
        # A recording may be short, and the reference costs little.
        repeats = 0 if counted else int(np.clip(count // subject.available(count), 1, 4))
        share, running = USUAL_ROWS / self.effort.usual_episodes, np.zeros(scenario.horizon)
        for episodes in subject.batches(count, BATCH, own_key, held_out):
            looks, size = episodes.hazard.sum(axis=1).mean(), len(episodes.state)
            wanted = (
                MOST_ROWS if counted else np.clip(min(_ROWS_A_LOOK * looks, share), 4, MOST_ROWS)
            )
            places = sample.thin(episodes.hazard, wanted, rng)
            ours.append(self.rows(episodes, places, total))
            for _ in range(repeats):
                compliant = self.compliant(size, jax.random.fold_in(reference_key, len(theirs)))
                seen = compliant._replace(observed=episodes.observed)
                theirs.append(self.rows(seen, places, len(theirs) * BATCH))
            total, running = total + size, running + np.sum(~episodes.done, axis=0)
        return Gathered(Sample.join(ours), Sample.join(theirs) if theirs else None, running)

    def compliant(self, count: int, key: Array, widening: float = 1.0) -> Demonstrations:
        """A starved audit compiles no program for the reference alone."""
        if not (self.effort.trained_enough or self.subject.scenario.ends):
            flown = self.subject.compliant(count, key)
            return Demonstrations(flown.state, flown.features, flown.draw, flown.observed)
        whole = as_recorded(self.subject, _simulated(self.subject.scenario, count, key, widening))
        # An episode that carries on as a copy needs the one that it was copied from.
        return whole if self.subject.scenario.ends else jax.tree.map(lambda x: x[:count], whole)

    def survival(self, count: int, key: Array) -> NDArray[np.float64]:
        """P(an episode of the reference is still running) at each step, by `count` episodes."""
        keys = jax.random.split(key, -(-count // BATCH))
        shares = [self.compliant(BATCH, each).survival.mean(axis=0, dtype=float) for each in keys]
        return np.asarray(np.mean(shares, axis=0))

    def view(self, reference: Sample, key: Array, rng: np.random.Generator) -> View:
        """Fitted to those rows of the reference, and to whole episodes of it."""
        effort, keys = self.effort, _keys(key)

        def entries(count: int, key: Array, widening: float = 1.0) -> NDArray[np.float32]:
            episodes = self.compliant(count, key, widening)
            return np.concatenate([self._audited(episodes), episodes.state], 2, dtype=np.float32)

        if not effort.trained_enough:
            usual = entries(min(effort.episodes, BATCH), keys[0])
            return View.fit(self.subject.scenario, usual, usual, reference, 0, rng)
        usual = entries(int(np.clip(effort.episodes, BATCH, TRACKS)), keys[0])
        widened = entries(BATCH, keys[1], _WIDENING)
        # More noise may drive a simulator beyond what it can compute.
        widened = widened[np.isfinite(widened).all(axis=(1, 2))]
        widened = widened if len(widened) >= _CHUNK else usual
        return View.fit(self.subject.scenario, usual, widened, reference, effort.steps // 3, rng)

    def rows(self, episodes: Episodes | Demonstrations, places: Places, first: int = 0) -> Sample:
        """`first` is the number of the first of these episodes."""
        at, weight, scenario = places[:2], places[2], self.subject.scenario
        state = episodes.state[at]
        divergence = episodes.divergence[at] if isinstance(episodes, Episodes) else 0 * weight
        if self.counts and scenario.listed is not None and len(state):
            state = in_chunks(functools.partial(_number, scenario), state)
        elif self.counts:
            state = state[:, :1].astype(np.int32)
        shown = state, self._audited(episodes, at), episodes.draw[at]
        return Sample(at[0] + first, at[1], weight, *shown, divergence, self._context(episodes, at))

    def _audited(self, episodes: Episodes | Demonstrations, at: Any = ()) -> NDArray[Any]:
        columns = [index for index, _ in self.subject.scenario.audited if not self.counts]
        return np.asarray(episodes.features[..., columns][at])

    def _context(self, episodes: Episodes | Demonstrations, at: Any) -> NDArray[Any]:
        """The gap; then whether there was a last look, and its state, draw and features."""
        kind = np.int32 if self.counts else np.float32
        if self.kind == "single":
            return np.zeros((len(at[0]), 0), kind)
        steps = np.where(episodes.observed, np.arange(episodes.observed.shape[1]), -1)
        steps = np.pad(steps, ((0, 0), (1, 0)), constant_values=-1)
        last = np.maximum.accumulate(steps, axis=1)[at]
        gap, seen, there = (at[1] - last)[:, None], (last >= 0)[:, None], (at[0], last)
        if self.kind == "gap":
            return np.asarray(gap, kind)
        if (parent := getattr(episodes, "parent", None)) is not None:
            there = _ancestors(parent, at, last), last
        before = episodes.state[there], episodes.draw[there], self._audited(episodes, there)
        return np.hstack([gap, seen, *(each * seen for each in before)]).astype(kind)


def _keys(key: Array) -> tuple[Array, Array]:
    return jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)


@jax.jit
def _number(scenario: Scenario, states: Array) -> Array:
    assert scenario.listed is not None
    return scenario.listed.number(states)[:, None]


def _simulated(scenario: Scenario, count: int, key: Array, widening: float) -> Demonstrations:
    chunks = []
    for first in range(0, count, _CHUNK):
        chunk = jax.device_get(_comply(scenario, widening, jax.random.fold_in(key, first)))
        chunks.append(chunk._replace(parent=chunk.parent + first) if scenario.ends else chunk)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


@kernels.jit
def _comply(scenario: Scenario, widening: Array, key: Array) -> Demonstrations:
    keys = jax.vmap(jax.random.split, out_axes=1)(jax.random.split(key, _CHUNK))
    whole = compliance.comply(scenario, keys[0], keys[1], widening)
    shown = Demonstrations(whole.state, whole.features, whole.draw, None)
    return shown._replace(survival=whole.survival, parent=whole.parent) if scenario.ends else shown


def _ancestors(parent: NDArray[Any], at: Any, earlier: NDArray[Any]) -> NDArray[Any]:
    """The episodes whose `earlier` steps led to the rows `at`."""
    episode, step = at[0].copy(), at[1].copy()
    while (back := (step > earlier) & (earlier >= 0)).any():
        episode[back] = parent[episode[back], step[back]]
        step -= back
    return np.asarray(episode)
