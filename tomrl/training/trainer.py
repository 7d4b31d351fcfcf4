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
from tomrl.agents.kl_sac import KlSac
from tomrl.errors import NumericalError
from tomrl.settings import Settings
from tomrl.training import checkpoints, loop
from tomrl.training.checkpoints import Checkpoint
from tomrl.training.fleet import Fleet, refit_classifier
from tomrl.training.rollouts import Deployed
from tomrl.training.world import World

_CHECKPOINTS = 10
_CHECKPOINT_SECONDS = 300
_LOG_ROWS = 200
_EPISODIC = ("return", "success_rate", "evidence")  # Unknown until an episode has ended.
_RUNNING = ("evidence", "critic_loss")  # Of training alone, so results leave them out.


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

    def shapes(self) -> Any:
        """The state's shapes, without allocating it."""
        seeds = jax.ShapeDtypeStruct((self.settings.seeds,), jnp.int32)
        return loop.init.eval_shape(self.world, self.agent, seeds, self.settings.envs)

    def restore(self, checkpoint: Checkpoint) -> None:
        arrays = checkpoint.arrays
        self.update = checkpoint.update
        self.state = checkpoints.unflatten(arrays, self.shapes(), "state")
        self.seconds, self.compile_seconds = arrays["seconds"].tolist()
        self.history = checkpoints.section(arrays, "history")

    def fleet(self) -> Fleet:
        """What has been learned, without the means to learn more."""
        deployed = Deployed(self.agent.deploy(self.state.agent), self.state.belief)
        figures = jax.device_get(self.agent.diagnostics(self.state.agent))
        figures = {name: row for name, row in figures.items() if name not in _RUNNING}
        progress = self.history, self.update, self.seconds, self.compile_seconds
        return Fleet(self.settings, self.world, self.agent, deployed, figures, *progress)

    def run(self, folder: Path, on_log: Callable[[], None], on_save: Callable[[], None]) -> None:
        """Trains to the end, with checkpoints in `folder`."""
        total, began = self.settings.updates, time.perf_counter()
        if self.state is None:
            seeds = jnp.asarray(np.array(self.settings.seed_range, np.int32))
            self.state = loop.init(self.world, self.agent, seeds, self.settings.envs)
            if not total:
                self.save(folder)
        if self.update < total:
            self.state = jax.device_put(self.state)
            self._advance(self.update)
            self.compile_seconds += time.perf_counter() - began
        saves = {math.ceil(total * (i + 1) / _CHECKPOINTS) for i in range(_CHECKPOINTS)}
        horizon, saved = self.world.scenario.horizon, time.perf_counter()
        stretch = horizon * max(math.ceil(total / _LOG_ROWS / horizon), 1)
        for stop in sorted(s for s in saves.union(range(0, total, stretch)) if s > self.update):
            self.advance(stop)
            on_log()
            if stop == total:
                self.refit()
            if stop in saves or time.perf_counter() - saved > _CHECKPOINT_SECONDS:
                self.save(folder)
                on_save()
                saved = time.perf_counter()
        self.state = jax.device_get(self.state)

    def advance(self, stop: int) -> None:
        """Trains up to update `stop`, and adds a row to the history."""
        began = time.perf_counter()
        figures = self._advance(stop)
        self.seconds += time.perf_counter() - began
        self._log(figures)

    def _advance(self, stop: int) -> dict[str, NDArray[Any]]:
        span = np.int32(self.update), np.int32(stop)
        self.state, figures = loop.advance(self.world, self.agent, self.state, *span)
        self.update = stop
        return dict(jax.device_get(figures))

    def refit(self) -> None:
        """The online classifier knows the last noisy iterates, not the mean that is deployed."""
        if not self.settings.refit_episodes or type(self.agent) is not KlSac:
            return
        fleet, learner = self.fleet(), self.state.agent
        fitted = [refit_classifier(fleet, index) for index in range(self.settings.seeds)]
        slow = jax.tree.map(lambda *leaves: np.stack(leaves), *fitted)
        learner = learner._replace(classifier=learner.classifier._replace(slow=slow))
        self.state = self.state._replace(agent=learner)

    def _log(self, figures: dict[str, NDArray[Any]]) -> None:
        self._require_finite(figures)
        if self.update < self.world.scenario.horizon:
            figures |= {name: figures[name] * np.nan for name in _EPISODIC}
        for name, row in (
            figures | {"update": np.full(len(self.settings.seed_range), self.update)}
        ).items():
            self.history[name] = np.vstack([*self.history.get(name, []), row])

    def save(self, folder: Path) -> None:
        arrays = checkpoints.flatten(jax.device_get(self.state), "state")
        self._require_finite(arrays)
        arrays |= checkpoints.flatten(self.history, "history")
        arrays["seconds"] = np.array([self.seconds, self.compile_seconds])
        checkpoints.save(folder, Checkpoint(self.update, arrays))

    def _require_finite(self, arrays: dict[str, NDArray[Any]]) -> None:
        for name, array in arrays.items():
            for seed, values in zip(self.settings.seed_range, array, strict=True):
                if not np.isfinite(values).all():
                    raise NumericalError(
                        f"{name} of seed {seed} is not finite at update {self.update:,}, so the "
                        "run stopped. Checkpoints from before are kept. Lower the learning rates."
                    )
