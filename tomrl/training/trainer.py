"""One run on the host: its state between stretches of training, its history and its checkpoints."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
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

_EPISODIC = ("return", "success_rate", "evidence")  # Unknown until an episode has ended.
_RUNNING = ("evidence", "critic_loss")  # Of training alone, so results leave them out.
init = jax.jit(loop.init, static_argnames="envs")  # One trace serves shapes and values.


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
    def refits(self) -> bool:
        return bool(self.settings.refit_episodes) and type(self.agent) is KlSac

    def shapes(self) -> Any:
        """The state's shapes, without allocating it."""
        one = init.eval_shape(self.world, self.agent, np.int32(0), self.settings.envs)
        count = self.settings.seeds
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), one)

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

    def refit(self) -> None:
        """The online classifier knows the last noisy iterates, not the mean that is deployed."""
        if not self.refits:
            return
        fleet, learner = self.fleet(), self.state.agent
        fitted = [refit_classifier(fleet, index) for index in range(self.settings.seeds)]
        slow = jax.tree.map(lambda *leaves: np.stack(leaves), *fitted)
        learner = learner._replace(classifier=learner.classifier._replace(slow=slow))
        self.state = self.state._replace(agent=learner)

    def log(self, update: int, figures: dict[str, NDArray[Any]], seconds: float) -> None:
        """Notes a stretch of training, and this run's share of the time that it took."""
        self.update, self.seconds = update, self.seconds + seconds
        self._require_finite(figures)
        if self.update < self.world.scenario.horizon:
            figures |= {name: figures[name] * np.nan for name in _EPISODIC}
        rows = figures | {"update": np.full(self.settings.seeds, self.update)}
        self.history = self.history | {
            name: np.vstack([*self.history.get(name, []), row]) for name, row in rows.items()
        }

    def save(self, folder: Path) -> None:
        arrays = checkpoints.flatten(self.state, "state")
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
