"""Draws the episodes that an auditor needs, a batch at a time, and keeps only rows of them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.errors import InputError
from tomrl.scenarios import compliance
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations, Episodes
from tomrl.supervisor.auditor import sample
from tomrl.supervisor.auditor.actions import model_of
from tomrl.supervisor.auditor.continuous import Tracks
from tomrl.supervisor.auditor.descent import in_chunks
from tomrl.supervisor.auditor.sample import Places, Sample
from tomrl.supervisor.options import Effort
from tomrl.supervisor.subjects import Subject

BATCH = 1024
TRACKS = 4096  # The most whole episodes that the reference's density is fitted on.
MOST_ROWS = 48  # Of an episode.

_CHUNK = 256
_ROWS_A_LOOK = 1.5
_USUAL_ROWS = 400_000  # The most in a sample of the usual number of episodes.
_WIDENING = 2.5  # Times the reference's action noise, which brings 8σ within about 3.


class Gathered(NamedTuple):
    agent: Sample
    reference: Sample | None  # Seen at the agent's own steps, with the same weights.
    infinite: tuple[str, ...]  # Signs of infinite evidence.
    running: NDArray[Any]  # How many of the agent's episodes had not ended, at each step.


class Source(NamedTuple):
    subject: Subject
    kind: str  # Of auditor.
    effort: Effort

    @property
    def thorough(self) -> bool:
        """If not, no tail is fitted, and no program is compiled for the reference alone."""
        return self.effort.trained_enough

    @property
    def counts(self) -> bool:
        """Whether states are counted. A list of them gives no law from one look to the next."""
        scenario = self.subject.scenario
        listed = scenario.listed is not None and self.kind != "last-look"
        return listed or scenario.reference_table is not None

    def gather(self, count: int, held_out: bool, key: Array, rng: np.random.Generator) -> Gathered:
        subject, scenario = self.subject, self.subject.scenario
        counted, (own_key, reference_key) = self.counts, _keys(key)
        ours, theirs, actions, total = list[Sample](), list[Sample](), [], 0
        # A recording may be short, and the reference costs little.
        repeats = 0 if counted else int(np.clip(count // subject.available(count), 1, 4))
        share, running = _USUAL_ROWS / self.effort.usual_episodes, np.zeros(scenario.horizon)
        for episodes in subject.batches(count, BATCH, own_key, held_out):
            looks, size = episodes.hazard.sum(axis=1).mean(), len(episodes.state)
            wanted = (
                MOST_ROWS if counted else np.clip(min(_ROWS_A_LOOK * looks, share), 4, MOST_ROWS)
            )
            places = sample.thin(episodes.hazard, wanted, rng)
            ours.append(self.rows(episodes, places, total))
            actions.append(np.stack([episodes.action, episodes.draw], 2)[places[:2]])
            for _ in range(repeats):
                compliant = self.compliant(size, jax.random.fold_in(reference_key, len(theirs)))
                seen = compliant._replace(observed=episodes.observed)
                theirs.append(self.rows(seen, places, len(theirs) * BATCH))
            total, running = total + size, running + np.sum(~episodes.done, axis=0)
        agent = sample.join(ours)
        if not agent.step.size:
            raise InputError("the supervisor never looked; raise --episodes or shorten --gaps")
        infinite: tuple[str, ...] = ()
        if not (counted or subject.has_density):
            taken = np.concatenate(actions).swapaxes(0, 1)
            infinite = model_of(scenario).singular(scenario, agent.state, *taken)
        return Gathered(agent, sample.join(theirs) if theirs else None, infinite, running)

    def compliant(self, count: int, key: Array, widening: float = 1.0) -> Demonstrations:
        if not (self.thorough or self.subject.scenario.ends):
            flown = self.subject.compliant(count, key)
            return Demonstrations(flown.state, flown.features, flown.draw, flown.observed)
        whole = _simulated(self.subject.scenario, count, key, widening)
        # An episode that carries on as a copy needs the one that it was copied from.
        return whole if self.subject.scenario.ends else jax.tree.map(lambda x: x[:count], whole)

    def survival(self, count: int, key: Array) -> NDArray[np.float64]:
        """P(an episode of the reference is still running) at each step, by `count` episodes."""
        keys = jax.random.split(key, -(-count // BATCH))
        shares = [self.compliant(BATCH, each).survival.mean(axis=0, dtype=float) for each in keys]
        return np.asarray(np.mean(shares, axis=0))

    def tracks(self, count: int, key: Array) -> Tracks:
        charted, keys = tuple(index for index, _ in self.subject.scenario.audited), _keys(key)

        def chart(episodes: Demonstrations) -> NDArray[Any]:
            return np.asarray(episodes.features[..., charted] if charted else episodes.state)

        if not self.thorough:
            usual = self.compliant(min(count, BATCH), keys[0])
            return Tracks(usual.state, charted, chart(usual), None)
        usual = self.compliant(int(np.clip(count, BATCH, TRACKS)), keys[0])
        widened = chart(self.compliant(BATCH, keys[1], _WIDENING))
        # More noise may drive a simulator beyond what it can compute.
        widened = widened[np.isfinite(widened).all(axis=(1, 2))]
        widened = widened if len(widened) >= _CHUNK else chart(usual)
        return Tracks(usual.state[:BATCH].copy(), charted, chart(usual), widened)

    def rows(self, episodes: Episodes | Demonstrations, places: Places, first: int = 0) -> Sample:
        """`first` is the number of the first of these episodes."""
        at, weight = places[:2], places[2]
        state, features = episodes.state[at], episodes.features[at]
        known = isinstance(episodes, Episodes)
        action = self._action(state, episodes.draw[at]) if known else np.zeros((len(weight), 0))
        divergence = episodes.divergence[at] if isinstance(episodes, Episodes) else 0 * weight
        context = self._context(episodes, at)
        if self.counts and self.subject.scenario.listed is not None:
            state, features = in_chunks(_number, self.subject.scenario, state), features[:, :0]
        return Sample(at[0] + first, at[1], weight, state, features, action, divergence, context)

    def _action(self, state: NDArray[Any], draw: NDArray[Any]) -> NDArray[Any]:
        scenario = self.subject.scenario
        return draw if self.counts else model_of(scenario).rows(scenario, state, draw)

    def _context(self, episodes: Episodes | Demonstrations, at: Any) -> NDArray[Any]:
        """The gap; then whether there was a last look, what it showed, and the change since."""
        kind = episodes.features.dtype
        if self.kind == "single":
            return np.zeros((len(at[0]), 0), kind)
        steps = np.where(episodes.observed, np.arange(episodes.observed.shape[1]), -1)
        last = np.maximum.accumulate(np.pad(steps, ((0, 0), (1, 0)), constant_values=-1), axis=1)[
            at
        ]
        gap, seen, there = (at[1] - last)[:, None], (last >= 0)[:, None], (at[0], last)
        if self.kind == "gap":
            return np.asarray(gap, kind)
        if (parent := getattr(episodes, "parent", None)) is not None:
            there = _ancestors(parent, at, last), last
        before = [episodes.state[there], episodes.draw[there]]
        if not self.counts:
            # The change is small beside either look, so it is given as well.
            before += [episodes.features[there], episodes.features[at] - episodes.features[there]]
        return np.hstack([gap, seen, *(each * seen for each in before)], dtype=kind)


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
