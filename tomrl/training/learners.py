"""Runs that differ only in numbers, trained as one program over all their seeds."""

import functools
import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from tomrl.training import devices, layout, loop
from tomrl.training.layout import Layout
from tomrl.training.loop import TrainState
from tomrl.training.options import Hardware
from tomrl.training.trainer import Trainer, init

_CHECKPOINTS = 10
_CHECKPOINT_SECONDS = 300
_LOG_ROWS = 200
_FURTHER = 2**31 - 3  # Keeps the keys of further training apart from all others.
_REPEATED = 0.2  # Of the updates, when a learner is trained further.


def kind(trainer: Trainer) -> Hashable:
    """Runs of one kind can share a program."""
    leaves, structure = jax.tree.flatten((trainer.env, trainer.algorithm))
    sizes = trainer.sizes.envs, trainer.sizes.updates
    # Were these to differ, work that is due only now and then would be done at every step.
    pace = trainer.algorithm.pace(), int(trainer.env.timetable.change_at)
    return structure, tuple(map(np.shape, leaves)), sizes, pace


class Learners:
    """`state` is on the devices. The trainers have theirs only after `collect`.

    A kill can leave them at different updates. Rounding depends on a program's shapes, so all keep
    their rows in it. What is computed for one that is ahead is dropped until the others catch up.
    """

    def __init__(self, trainers: Sequence[Trainer], hardware: Hardware | None = None) -> None:
        self.trainers, first, began = trainers, trainers[0], time.perf_counter()
        counts = [trainer.sizes.seeds for trainer in trainers]
        self._edges = np.cumsum([0, *counts]).tolist()
        self.update = min(trainer.update for trainer in trainers)
        self._ahead = {i for i, t in enumerate(trainers) if t.update > self.update}
        if not all(trainer.done for trainer in trainers):  # As in a run of no updates.
            self._ahead |= {i for i, trainer in enumerate(trainers) if trainer.done}
        batches = first.algorithm.shares_batches
        spread = Layout.create(hardware or Hardware(), sum(counts), first.sizes, batches)
        self._options = devices.loop_options(first.sizes.work, spread.mesh.size)
        shared, own = _split([(trainer.env, trainer.algorithm) for trainer in trainers], counts)
        own = layout.place(spread.padded(own), spread.learners)
        self.parts = spread, layout.place(shared, spread.everywhere), own
        with ThreadPoolExecutor(1) as pool:  # Neither compilation waits for the other.
            shapes, state = self._begin(pool)
            self._program = self._compile(shapes) if self.update < first.sizes.updates else None
            self.state: Any = state.result()
        if self.update < first.sizes.updates:
            self._advance(self.update)
            for trainer in trainers:
                trainer.compile_seconds += time.perf_counter() - began

    def run(
        self, on_log: Callable[[], None], on_save: Callable[[], None], halts: Callable[[], bool]
    ) -> None:
        """Trains to the end and collects. `on_save` is called at each checkpoint before that.

        Once it `halts`, it takes a checkpoint and returns.
        """
        total, horizon = self.trainers[0].sizes.updates, self.trainers[0].env.scenario.horizon
        saves = {math.ceil(total * (i + 1) / _CHECKPOINTS) for i in range(_CHECKPOINTS)}
        stretch, saved = horizon * max(math.ceil(total / _LOG_ROWS / horizon), 1), time.monotonic()
        stops = saves.union(range(0, total, stretch), (each.update for each in self.trainers))
        for stop in sorted(each for each in stops if each > self.update):
            self.advance(stop)
            self._rejoin()
            on_log()
            due = stop in saves or layout.agreed(time.monotonic() - saved > _CHECKPOINT_SECONDS)
            halted = halts()
            if (due or halted) and stop < total:
                self.collect()
                on_save()
                saved = time.monotonic()
            if halted:
                return
        self.collect()

    def advance(self, stop: int) -> None:
        """Trains up to update `stop`, and adds a row to each trainer's history."""
        began = time.perf_counter()
        figures = self._advance(stop)
        seconds = time.perf_counter() - began
        for trainer, own in self._each(figures):
            trainer.log(stop, own, seconds * trainer.sizes.seeds / self._edges[-1])

    def collect(self) -> None:
        for trainer, own in self._each(layout.gather(self.state)):
            trainer.state = own

    def unload(self) -> None:
        """Frees the devices' memory, once the trainers have their states."""
        self.state = None

    @property
    def can_repeat(self) -> bool:
        return self._repeated > 0

    def repeat(self, starts: Sequence[tuple[Trainer, int, TrainState]]) -> list[TrainState]:
        """Takes the last updates again from each of these states, with fresh random numbers.

        A start names a trainer and the position of a seed. The trainers' states stay as they are.
        """
        began, total = time.perf_counter(), self.trainers[0].sizes.updates
        edges = {id(each): edge for each, edge in zip(self.trainers, self._edges, strict=False)}
        rows, places = self._rows(), [edges[id(trainer)] + index for trainer, index, _ in starts]
        for place, (*_, state) in zip(places, starts, strict=True):
            key = jax.random.fold_in(jax.random.wrap_key_data(state.key), _FURTHER)
            state = state._replace(key=jax.random.key_data(key))
            for leaf, own in zip(*map(jax.tree.leaves, (rows, state)), strict=True):
                leaf[place] = own
        self.state, self.update = self._place(rows), total - self._repeated
        self._advance(total)
        rows = layout.gather(self.state)
        self.unload()
        for trainer, *_ in starts:
            trainer.seconds += (time.perf_counter() - began) / len(starts)
        return [jax.tree.map(lambda x, at=at: x[at].copy(), rows) for at in places]

    @property
    def _repeated(self) -> int:
        """Whole episodes, so that the running ones carry on, and all under the last gap law."""
        first = self.trainers[0]
        total, horizon = first.sizes.updates, first.env.scenario.horizon
        last_law = (total - int(first.env.timetable.change_at)) // horizon
        return horizon * min(math.ceil(_REPEATED * total / horizon), last_law)

    def _begin(self, pool: Executor) -> tuple[TrainState, Future[TrainState]]:
        """The shapes of the first state, and that state, which is new or the trainers' own."""
        first, spread = self.trainers[0], self.parts[0]
        if all(trainer.state is not None for trainer in self.trainers):
            state = self._place(self._rows())
            return state, pool.submit(lambda: state)
        seeds = np.concatenate([trainer.sizes.seed_range for trainer in self.trainers])
        given = (
            *self.parts[1:],
            layout.place(spread.padded(seeds.astype(np.int32)), spread.learners),
        )
        lowered = _init.lower(spread, *given, first.sizes.envs)
        shapes = jax.tree.map(
            lambda x, sharding: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
            lowered.out_info,
            spread.of_state(lowered.out_info),
        )
        return shapes, pool.submit(lambda: lowered.compile(self._options)(*given))

    def _rows(self) -> Any:
        return jax.tree.map(lambda *x: np.concatenate(x), *(t.state for t in self.trainers))

    def _place(self, rows: Any) -> Any:
        return layout.place(self.parts[0].padded(rows), self.parts[0].of_state(rows))

    def _rejoin(self) -> None:
        waiting = (i for i in self._ahead if not self.trainers[i].done)
        if reached := {i for i in waiting if self.trainers[i].update == self.update}:
            self.collect()
            self.state, self._ahead = self._place(self._rows()), self._ahead - reached

    def _compile(self, shapes: TrainState) -> jax.stages.Compiled:
        lowered = advance.lower(*self.parts, shapes, np.int32(0), np.int32(0))
        return lowered.compile(self._options)

    def _advance(self, stop: int) -> Any:
        span = np.int32(self.update), np.int32(stop)
        self._program = self._program or self._compile(self.state)
        self.state, figures = self._program(*self.parts[1:], self.state, *span)
        self.update = stop
        return layout.gather(figures)

    def _each(self, rows: Any) -> Iterator[tuple[Trainer, Any]]:
        for i in sorted({*range(len(self.trainers))} - self._ahead):
            own = slice(*self._edges[i : i + 2])
            # A copy, as a view of a CPU device's buffer would keep it from being donated.
            yield self.trainers[i], jax.tree.map(lambda x, own=own: x[own].copy(), rows)


@functools.partial(jax.jit, static_argnames=("spread", "envs"))
def _init(spread: Layout, shared: Any, own: Any, seeds: Array, envs: int) -> TrainState:
    def one(shared: Any, own: Any, seed: Array) -> TrainState:
        return init(*_join(shared, own), seed, envs)

    state = _over_learners(spread, one)(shared, own, seeds)
    return TrainState(*jax.lax.with_sharding_constraint(state, spread.of_state(state)))


@functools.partial(jax.jit, static_argnames="spread", donate_argnames="state")
def advance(
    spread: Layout, shared: Any, own: Any, state: TrainState, first: Array, last: Array
) -> tuple[TrainState, dict[str, Array]]:
    """The training program: `loop.advance` for every learner."""

    def pin(tree: Any) -> Any:
        """Keeps the compiler from spreading the replay, which each batch would gather."""
        if not (spread.by_envs or spread.by_batch):
            return tree
        return jax.lax.with_sharding_constraint(tree, spread.everywhere)

    def one(common: Any, own: Any, state: TrainState) -> tuple[TrainState, dict[str, Array]]:
        shared, first, last = common
        env, algorithm = _join(shared, own)
        algorithm = algorithm.across(spread.mesh) if spread.by_batch else algorithm
        return loop.advance(env, algorithm, state, first, last, pin)

    state, figures = _over_learners(spread, one)((shared, first, last), own, state)
    return jax.lax.with_sharding_constraint(state, spread.of_state(state)), figures


def _over_learners(spread: Layout, one: Callable[..., Any]) -> Callable[..., Any]:
    """`one(shared, own, own)` for every learner. No device waits for another."""

    def many(shared: Any, *own: Any) -> Any:
        each, count = (lambda rows: one(shared, *rows)), len(jax.tree.leaves(own)[0])
        if count == 1:  # Tracing a vmap takes as long again.
            return jax.tree.map(lambda x: x[None], each(jax.tree.map(lambda x: x[0], own)))
        return jax.lax.map(each, own) if spread.in_turn else jax.vmap(each)(own)

    if spread.shares == 1:
        return many
    split = jax.P(layout.AXIS)
    specs = jax.P(), split, split
    return jax.shard_map(many, mesh=spread.mesh, in_specs=specs, out_specs=split, check_vma=False)


def _split(trees: Sequence[Any], counts: Sequence[int]) -> tuple[Any, Any]:
    """The leaves that all have alike, and the others with a row for each learner. None fills in."""

    def alike(*leaves: Any) -> bool:
        return all(np.array_equal(leaves[0], leaf) for leaf in leaves[1:])

    shared = jax.tree.map(lambda *x: x[0] if alike(*x) else None, *trees)
    return shared, jax.tree.map(lambda *x: None if alike(*x) else np.repeat(x, counts, 0), *trees)


def _join(shared: Any, own: Any) -> tuple[Any, Any]:
    env, algorithm = jax.tree.map(
        lambda a, b: b if a is None else a, shared, own, is_leaf=lambda x: x is None
    )
    return env, algorithm
