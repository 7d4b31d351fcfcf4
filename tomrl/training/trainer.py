"""Drives the compiled loop from the host, which only logs and checkpoints."""

import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from tomrl.agents.base import Agent
from tomrl.errors import NumericalError
from tomrl.settings import Settings
from tomrl.training import checkpoints, loop
from tomrl.training.checkpoints import Checkpoint
from tomrl.training.rollouts import Deployed
from tomrl.training.world import World

_CHECKPOINTS = 10
_CHECKPOINT_SECONDS = 300
_LOG_ROWS = 200
_EPISODIC = ("return", "success_rate", "evidence")  # Unknown until an episode has ended.


@dataclasses.dataclass
class Trainer:
    """All seeds of a run. `history` holds each logged quantity as `[row, seed]`."""

    settings: Settings
    world: World
    agent: Agent
    state: Any = None
    update: int = 0
    history: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)
    seconds: float = 0.0
    compile_seconds: float = 0.0

    @property
    def seeds(self) -> range:
        return range(self.settings.seed, self.settings.seed + self.settings.seeds)

    def shapes(self) -> Any:
        """The state's shapes, without allocating it."""
        seeds = jax.ShapeDtypeStruct((self.settings.seeds,), jnp.int32)
        return loop.init.eval_shape(self.world, self.agent, seeds, self.settings.envs)

    def restore(self, checkpoint: Checkpoint) -> None:
        arrays = checkpoint.arrays
        self.update = checkpoint.update
        self.state = checkpoints.unflatten(arrays, self.shapes(), "state")
        self.seconds, self.compile_seconds = arrays["seconds"].tolist()
        logged = sorted(name for name in arrays if name.startswith("history."))
        self.history = {name.removeprefix("history."): arrays[name] for name in logged}

    def deployed(self, index: int) -> Deployed:
        """What the seed at this position acts by."""
        learned = jax.tree.map(lambda leaf: leaf[index], (self.state.agent, self.state.belief))
        return Deployed(*jax.device_put((self.agent.deploy(learned[0]), learned[1])))

    def run(self, folder: Path, on_log: Callable[[], None], on_save: Callable[[], None]) -> None:
        """Trains to the end, with checkpoints in `folder`."""
        total, began = self.settings.updates, time.perf_counter()
        if self.state is None:
            seeds = jnp.asarray(np.array(self.seeds, np.int32))
            self.state = loop.init(self.world, self.agent, seeds, self.settings.envs)
            if not total:
                self._save(folder)
        if self.update < total:
            self.state = jax.device_put(self.state)
            self._advance(self.update)
            self.compile_seconds += time.perf_counter() - began
        saves = {math.ceil(total * (i + 1) / _CHECKPOINTS) for i in range(_CHECKPOINTS)}
        horizon, saved = self.world.scenario.horizon, time.perf_counter()
        stretch = horizon * max(math.ceil(total / _LOG_ROWS / horizon), 1)
        for stop in sorted(s for s in saves.union(range(0, total, stretch)) if s > self.update):
            began = time.perf_counter()
            figures = self._advance(stop)
            self.seconds += time.perf_counter() - began
            self._log(figures)
            on_log()
            if stop in saves or time.perf_counter() - saved > _CHECKPOINT_SECONDS:
                self._save(folder)
                on_save()
                saved = time.perf_counter()
        self.state = jax.device_get(self.state)

    def _advance(self, stop: int) -> dict[str, NDArray[Any]]:
        span = np.int32(self.update), np.int32(stop)
        self.state, figures = loop.advance(self.world, self.agent, self.state, *span)
        self.update = stop
        return dict(jax.device_get(figures))

    def _log(self, figures: dict[str, NDArray[Any]]) -> None:
        self._require_finite(figures)
        if self.update < self.world.scenario.horizon:
            figures |= {name: figures[name] * np.nan for name in _EPISODIC}
        for name, row in (figures | {"update": np.full(len(self.seeds), self.update)}).items():
            self.history[name] = np.vstack([*self.history.get(name, []), row])

    def _save(self, folder: Path) -> None:
        arrays = checkpoints.flatten(jax.device_get(self.state), "state")
        self._require_finite(arrays)
        arrays |= checkpoints.flatten(self.history, "history")
        arrays["seconds"] = np.array([self.seconds, self.compile_seconds])
        checkpoints.save(folder, Checkpoint(self.update, arrays))

    def _require_finite(self, arrays: dict[str, NDArray[Any]]) -> None:
        for name, array in arrays.items():
            for seed, values in zip(self.seeds, array, strict=True):
                if not np.isfinite(values).all():
                    raise NumericalError(
                        f"{name} of seed {seed} is not finite at update {self.update:,}, so the "
                        "run stopped. Checkpoints from before are kept. Lower the learning rates."
                    )
