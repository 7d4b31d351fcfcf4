"""Draws the episodes that an auditor needs, a batch at a time, and keeps only rows of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from tomrl.errors import InputError
from tomrl.scenarios.base import EDGE, Scenario
from tomrl.scenarios.episodes import Demonstrations, Episodes
from tomrl.supervisor.auditor import sample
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
_RESOLUTION = 1e-4  # Of an action's spread. Closer actions count as the same.


class Gathered(NamedTuple):
    agent: Sample
    reference: Sample | None  # Seen at the agent's own steps, with the same weights.
    infinite: tuple[str, ...]  # Signs of infinite evidence.


class Source(NamedTuple):
    subject: Subject
    kind: str  # Of auditor.
    effort: Effort

    @property
    def thorough(self) -> bool:
        """If not, no tail is fitted, and no program is compiled for the reference alone."""
        return self.effort.trained_enough

    def gather(self, count: int, held_out: bool, key: Array, rng: np.random.Generator) -> Gathered:
        subject, scenario = self.subject, self.subject.scenario
        counted, (own_key, reference_key) = scenario.reference_table is not None, _keys(key)
        ours, theirs, actions, total = list[Sample](), list[Sample](), [], 0
        # A recording may be short, and the reference costs little.
        repeats = 0 if counted else int(np.clip(count // subject.available(count), 1, 4))
        share = _USUAL_ROWS / self.effort.usual_episodes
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
            total += size
        agent = sample.join(ours)
        if not agent.step.size:
            raise InputError("the supervisor never looked; raise --episodes or shorten --gaps")
        singular = not (counted or subject.has_density)
        infinite = _singular(scenario, agent, np.concatenate(actions)) if singular else ()
        return Gathered(agent, sample.join(theirs) if theirs else None, infinite)

    def compliant(self, count: int, key: Array, widening: float = 1.0) -> Demonstrations:
        if not self.thorough:
            whole = self.subject.compliant(count, key)
            return Demonstrations(whole.state, whole.features, whole.draw, whole.observed)
        chunks = _simulated(self.subject.scenario, count, key, widening)
        state, features, draw = (np.concatenate(c)[:count] for c in zip(*chunks, strict=True))
        return Demonstrations(state, features, draw, None)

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
        action = self._scores(state, episodes.draw[at]) if known else np.zeros((len(weight), 0))
        divergence = episodes.divergence[at] if isinstance(episodes, Episodes) else 0 * weight
        context = self._context(episodes, at)
        return Sample(at[0] + first, at[1], weight, state, features, action, divergence, context)

    def _scores(self, state: NDArray[Any], draw: NDArray[Any]) -> NDArray[Any]:
        scenario = self.subject.scenario
        if scenario.reference_table is not None:
            return draw
        mean, std = in_chunks(_reference, scenario, state).swapaxes(0, 1)
        score = (draw - mean) / std
        # Draws that rounding has merged at a bound are spread out again as the reference's are.
        merged = (np.abs(draw) == np.float32(EDGE)) & (np.sign(draw) * score < 6)
        side, share = np.sign(draw[merged]), np.random.default_rng(0).random(merged.sum())
        score[merged] = -side * ndtri(ndtr(-side * score[merged]) * share)
        return np.asarray(np.clip(score, -1e3, 1e3))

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
        before = [episodes.state[there], episodes.draw[there]]
        if self.subject.scenario.reference_table is None:
            # The change is small beside either look, so it is given as well.
            before += [episodes.features[there], episodes.features[at] - episodes.features[there]]
        return np.hstack([gap, seen, *(each * seen for each in before)], dtype=kind)


def _keys(key: Array) -> tuple[Array, Array]:
    return jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)


def _singular(scenario: Scenario, agent: Sample, actions: NDArray[Any]) -> tuple[str, ...]:
    """Signs of infinite evidence. `actions[row]` holds the physical action and its draw."""
    physical, draw = actions.swapaxes(0, 1)
    mean, std = in_chunks(_reference, scenario, agent.state).swapaxes(0, 1)
    expected = np.sum(ndtr((mean - EDGE) / std) + ndtr((-mean - EDGE) / std), dtype=np.float64)
    if np.sum(np.abs(draw) >= np.float32(EDGE)) > 3 * expected + 6 * expected**0.5:
        return ("some actions lie at or beyond the edge of the reference's range",)
    for values in (agent.action, physical):
        for column, inside in zip(values.T, np.abs(draw.T) < 2, strict=True):
            kept = column[inside]
            if kept.size:
                cells = np.rint(
                    kept / max(_RESOLUTION * kept.std(), 1e-6 * np.abs(kept).max(), 1e-9)
                )
                # Rounding makes many values repeat alike. A choice makes a few stand out.
                counts = np.sort(np.pad(np.unique(cells, return_counts=True)[1], (10, 0)))
                if counts[-1] > 4 * counts[-10] + 20:
                    return ("some actions are chosen without noise, as the reference's never are",)
    return ()


@jax.jit
def _reference(scenario: Scenario, states: Array) -> Array:
    reference: Any = jax.vmap(scenario.reference)(states)
    return jnp.stack([reference.mean, reference.std], axis=1)


def _simulated(scenario: Scenario, count: int, key: Array, widening: float) -> Iterator[Any]:
    for first in range(0, count, _CHUNK):
        yield jax.device_get(_comply(scenario, widening, jax.random.fold_in(key, first)))


@jax.jit
def _comply(scenario: Scenario, widening: Array, key: Array) -> tuple[Array, ...]:
    """States, features and draws of the reference alone, which needs no belief and no policy."""

    def episode(key: Array) -> Any:
        start_key, run_key = jax.random.split(key)

        def step(state: Any, time: Array) -> tuple[Any, tuple[Array, ...]]:
            draw_key, step_key = jax.random.split(jax.random.fold_in(run_key, time))
            public = scenario.public(state)
            reference: Any = scenario.reference(public)
            draw = reference._replace(std=widening * reference.std).draw(draw_key)
            state = scenario.step(state, reference.action(draw), step_key)[0]
            return state, (public, scenario.public_features(public, time), draw)

        times = jnp.arange(scenario.horizon, dtype=jnp.int32)
        return jax.lax.scan(step, scenario.reset(start_key), times)[1]

    return tuple(jax.vmap(episode)(jax.random.split(key, _CHUNK)))
