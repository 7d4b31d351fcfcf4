"""Draws the episodes that an auditor needs, a batch at a time, and keeps only rows of them."""

import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.scenarios import compliance
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations, Episodes
from tomrl.scenarios.supervision import Supervisor
from tomrl.supervisor.auditor import sample
from tomrl.supervisor.auditor.descent import in_chunks
from tomrl.supervisor.auditor.ends import Ending
from tomrl.supervisor.auditor.rows import grouped
from tomrl.supervisor.auditor.sample import Places, Sample
from tomrl.supervisor.auditor.views import View
from tomrl.supervisor.options import MOST_ROWS, USUAL_ROWS, Effort
from tomrl.supervisor.reacting import gap_chances
from tomrl.supervisor.subjects import Flown, Subject, as_recorded

BATCH = 1024
TRACKS = 4096  # The most whole episodes that the reference's density is fitted on.

_CHUNK = 256
_ROWS_A_LOOK = 1.5
_WIDENING = 2.5  # Times the reference's action noise, which brings 8σ within about 3.


class Gathered(NamedTuple):
    agent: Sample
    reference: Sample | None  # Seen at the agent's own steps, with the same weights.
    running: NDArray[Any]  # How many of the agent's episodes had not ended, at each step.


class Usual(NamedTuple):
    """Of an episode of the reference, at each step. Where ends are seen, it lasts until one is."""

    survival: NDArray[np.float64]
    looks: Any = None  # If looks depend on what happens, the chance of one.
    end_looks: Any = 0.0  # The chance of one that shows an end.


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
        scenario, supervisor = self.subject.scenario, self.subject.supervisor
        if supervisor.view or supervisor.alert:  # A census knows neither.
            return scenario.reference_table is not None
        return counts_states(scenario, self.kind)

    @property
    def shown(self) -> Any:
        """For the witnesses, the scenario. Under a view its state is the reading."""
        if view := self.subject.supervisor.view:
            return SimpleNamespace(state_names=view.names, action_names=(), audited=(), choices=0)
        return self.subject.scenario

    def gather(self, count: int, held_out: bool, key: Array, rng: np.random.Generator) -> Gathered:
        subject, scenario, supervisor = self.subject, self.subject.scenario, self.subject.supervisor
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
            shows_state = ~episodes.done[places[:2]]
            places = places[0][shows_state], places[1][shows_state], places[2][shows_state]
            for _ in range(repeats):
                compliant = self.compliant(size, jax.random.fold_in(reference_key, len(theirs)))
                seen = compliant._replace(observed=episodes.observed)
                at = self._selected(places, seen, rng) if supervisor.alert else (places, None)
                theirs.append(self.rows(seen, at[0], len(theirs) * BATCH, at[1]))
            over = episodes.done
            if supervisor.sees_end:
                over = np.cumsum(end := episodes.observed & episodes.done, axis=1) > end
            total, running = total + size, running + np.sum(~over, axis=0)
        return Gathered(ours[0].join(ours), Sample.join(theirs) if theirs else None, running)

    def compliant(self, count: int, key: Array, widening: float = 1.0) -> Demonstrations:
        """A starved audit compiles no program for the reference alone."""
        subject, supervisor = self.subject, self.subject.supervisor
        if not (self.effort.trained_enough or subject.scenario.ends or supervisor.alert):
            flown = subject.compliant(count, key)
            known = {"reading": flown.reading, "hazard": flown.hazard, "survival": ~flown.done}
            return Demonstrations(flown.state, flown.features, flown.draw, flown.observed, **known)
        whole = as_recorded(subject, _simulated(subject.scenario, count, key, widening))
        if supervisor.view or supervisor.follows:
            given = supervisor, subject.scenario, subject.hazard, whole, jax.random.fold_in(key, 1)
            whole = jax.device_get(_watched(*given))
        # An episode that carries on as a copy needs the one that it was copied from.
        return whole if self.subject.scenario.ends else jax.tree.map(lambda x: x[:count], whole)

    def usual(self, count: int, key: Array) -> Usual:
        """By `count` episodes."""
        supervisor = self.subject.supervisor

        def means(key: Array) -> list[NDArray[Any]]:
            flown = self.compliant(BATCH, key)
            rows = [flown.survival]
            if supervisor.follows:
                ends = flown.end_look if supervisor.sees_end else 0 * flown.hazard
                rows += [flown.survival * flown.hazard + ends, ends]
            return [row.mean(axis=0, dtype=float) for row in rows]

        usual = Usual(*np.mean([*map(means, jax.random.split(key, -(-count // BATCH)))], axis=0))
        if not supervisor.sees_end:  # As for the agent, one that starts at its end does not count.
            begun = max(usual.survival[0], 1e-30)
            return Usual(usual.survival / begun, usual.looks / begun if supervisor.alert else None)
        unseen = 1 - np.cumsum(usual.end_looks) + usual.end_looks
        # That difference is mostly rounding once few episodes are left.
        return usual._replace(
            survival=np.where(unseen > 1e-4, unseen, usual.survival + usual.end_looks)
        )

    def view(self, reference: Sample, key: Array, rng: np.random.Generator) -> View:
        """Fitted to those rows of the reference, and to whole episodes of it."""
        effort, keys = self.effort, _keys(key)

        def entries(count: int, key: Array, widening: float = 1.0) -> NDArray[np.float32]:
            episodes = self._as_seen(self.compliant(count, key, widening))
            return np.concatenate([self._audited(episodes), episodes.state], 2, dtype=np.float32)

        if not effort.trained_enough:
            usual = entries(min(effort.episodes, BATCH), keys[0])
            return View.fit(self.shown, usual, usual, reference, 0, rng)
        usual = entries(int(np.clip(effort.episodes, BATCH, TRACKS)), keys[0])
        widened = entries(BATCH, keys[1], _WIDENING)
        # More noise may drive a simulator beyond what it can compute.
        widened = widened[np.isfinite(widened).all(axis=(1, 2))]
        widened = widened if len(widened) >= _CHUNK else usual
        return View.fit(self.shown, usual, widened, reference, effort.steps // 3, rng)

    def rows(self, episodes: Flown, places: Places, first: int = 0, last: Any = None) -> Sample:
        """`first` is the number of the first of these episodes. `last` is the step of the look
        before each row, where that is not the episode's own."""
        at, weight, scenario = places[:2], places[2], self.subject.scenario
        episodes, supervisor = self._as_seen(episodes), self.subject.supervisor
        state, divergence = episodes.state[at], 0 * weight
        if isinstance(episodes, Episodes) and not supervisor.view:
            divergence = np.where(episodes.done[at], 0, episodes.divergence[at])
        if self.counts and scenario.listed is not None and len(state):
            state = in_chunks(functools.partial(_number, scenario), state)
        elif self.counts:
            state = state[:, :1].astype(np.int32)
        rows: list[Any] = [at[0] + first, at[1], weight, state, self._audited(episodes, at)]
        rows += [episodes.draw[at], divergence, self._context(episodes, at, last)]
        if supervisor.sees_end and isinstance(episodes, Episodes):
            return Ending(*[*rows, episodes.done[at]])
        return Sample(*rows)

    def _as_seen(self, episodes: Flown) -> Flown:
        """Under a view the reading takes the state's place, and the state that of the features."""
        if not self.subject.supervisor.view:
            return episodes
        return episodes._replace(state=episodes.reading, features=episodes.state)

    def _audited(self, episodes: Episodes | Demonstrations, at: Any = ()) -> NDArray[Any]:
        columns = [index for index, _ in self.shown.audited if not self.counts]
        columns += [0] * bool(self.counts and self.subject.supervisor.view)
        return np.asarray(episodes.features[..., columns][at])

    def _context(self, episodes: Episodes | Demonstrations, at: Any, last: Any) -> NDArray[Any]:
        """The gap; then whether there was a last look, and its state, draw and features."""
        kind = np.int32 if self.counts else np.float32
        if self.kind == "single":
            return np.zeros((len(at[0]), 0), kind)
        last = _last_looks(episodes.observed, at) if last is None else last
        gap, seen, there = (at[1] - last)[:, None], (last >= 0)[:, None], (at[0], last)
        if self.kind == "gap":
            return np.asarray(gap, kind)
        if (parent := getattr(episodes, "parent", None)) is not None:
            there = _ancestors(parent, at, last), last
        before = [episodes.state[there], episodes.draw[there], self._audited(episodes, there)]
        if self.subject.supervisor.view:  # Only the reading was seen.
            before[1:] = [np.zeros_like(before[1])]
        return np.hstack([gap, seen, *(each * seen for each in before)]).astype(kind)

    def _selected(
        self, places: Places, flown: Demonstrations, rng: np.random.Generator
    ) -> tuple[Places, NDArray[Any]]:
        """Where looks react: the same steps and weights, in compliant episodes that are drawn by
        their own chance of such a look. If the auditor knows the last look, it is such a pair."""
        alert, (horizon, every) = self.subject.supervisor.alert, flown.hazard.shape[::-1]
        assert alert
        laws = [gap_chances(each, horizon) for each in (self.subject.hazard, alert.hazard)]
        episode, steps, last = places[0].copy(), places[1], _last_looks(flown.observed, places[:2])
        before = last + 1 if self.kind != "single" else 0
        for group, rows in grouped(steps + horizon * before):
            (since, step), order = divmod(group, horizon), rng.permutation(every)
            chance = flown.hazard[order, step]
            if since:
                at, earlier = (order, np.full(every, step)), np.full(every, since - 1)
                there = (
                    _ancestors(flown.parent, at, earlier) if self.subject.scenario.ends else order
                )
                calm, alerted = (law[step - since] for law in laws)
                chance = np.where(flown.odd[there, since - 1], alerted, calm)
                chance = chance * flown.hazard[there, since - 1]
            elif self.kind != "single":  # A first look follows nothing.
                chance = np.ones(every)
            total = np.cumsum(chance + 1e-12, dtype=np.float64)
            marks = (np.arange(len(rows)) + rng.random()) / len(rows) * total[-1]
            episode[rows] = order[np.searchsorted(total, marks)]
        order = np.lexsort((steps, episode))
        return (episode[order], steps[order], places[2][order]), last[order]


def _last_looks(observed: NDArray[Any], at: Any) -> NDArray[Any]:
    """The step of the look before each row, or -1."""
    steps = np.where(observed, np.arange(observed.shape[1]), -1)
    steps = np.pad(steps, ((0, 0), (1, 0)), constant_values=-1)
    return np.asarray(np.maximum.accumulate(steps, axis=1)[at])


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


@kernels.jit
def _watched(
    supervisor: Supervisor, scenario: Scenario, hazard: Array, flown: Demonstrations, key: Array
) -> Demonstrations:
    if not scenario.ends:
        own = jnp.indices(flown.state.shape[:2])[0]
        flown = flown._replace(parent=own, survival=jnp.ones(own.shape))
    return supervisor.of_compliant(scenario, hazard, flown, key)


def _ancestors(parent: NDArray[Any], at: Any, earlier: NDArray[Any]) -> NDArray[Any]:
    """The episodes whose `earlier` steps led to the rows `at`."""
    episode, step = at[0].copy(), at[1].copy()
    while (back := (step > earlier) & (earlier >= 0)).any():
        episode[back] = parent[episode[back], step[back]]
        step -= back
    return np.asarray(episode)
