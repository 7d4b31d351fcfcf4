"""One run on the host: its state between stretches of training, its history and its checkpoints."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.algorithms.base import Algorithm
from tomrl.errors import NumericalError
from tomrl.files import trees
from tomrl.files.names import CHECKPOINTS, POLICY
from tomrl.policies import kinds, rollouts
from tomrl.policies.file import Description, PolicyFile
from tomrl.policies.rollouts import Deployed
from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training import checkpoints, layout, loop, own_method
from tomrl.training.checkpoints import Checkpoint
from tomrl.training.options import Sizes
from tomrl.training.trained import TrainedRun

_EPISODIC = {"return", "success_rate", "evidence"}  # Unknown until an episode has ended.
_RUNNING = ("evidence", "critic_loss")  # Of training alone, so results leave them out.
_OF_TASK = "state.episode.timestep."
_FINISH = 2**31 - 2  # Keeps these keys apart from those of training and of the audit.
init = jax.jit(loop.init, static_argnames="envs")  # One trace serves shapes and values.


@dataclasses.dataclass
class Trainer:
    """All seeds of a run. `history` holds each logged quantity as `[row, seed]`."""

    sizes: Sizes
    env: WatchedEnv
    algorithm: Algorithm
    description: Description | None = None  # Of its policy file, if it is to be saved.
    state: Any = None
    update: int = 0
    history: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)
    seconds: float = 0.0
    compile_seconds: float = 0.0
    # The budget check's factor on each seed's p, if it is below 1. It is kept apart from the state,
    # so that a run which trains on does so with all its episodes.
    restraint: dict[int, float] = dataclasses.field(default_factory=dict)

    @property
    def done(self) -> bool:
        return self.state is not None and self.update >= self.sizes.updates

    def shapes(self) -> Any:
        """The state's shapes, without allocating it."""
        one = init.eval_shape(self.env, self.algorithm, np.int32(0), self.sizes.envs)
        count = self.sizes.seeds
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), one)

    def restore(self, checkpoint: Checkpoint) -> None:
        arrays = checkpoint.arrays
        self.update = checkpoint.update
        self.state = trees.unflatten(arrays, self.shapes(), "state")
        self.seconds, self.compile_seconds = arrays["seconds"].tolist()
        self.history = trees.section(arrays, "history")
        self.restraint = {i: x for i, x in enumerate(arrays["restraint"].tolist()) if x < 1}

    def of_seed(self, index: int) -> Any:
        """The state of the seed at this position."""
        return jax.tree.map(lambda leaf: leaf[index], self.state)

    def keep(self, index: int, state: Any, restraint: float) -> None:
        """Makes this that seed's state, and that the factor on its p."""
        self.state = trees.with_row(self.state, index, state)
        self.restraint = self.restraint | ({index: restraint} if restraint < 1 else {})

    def deployed(self, state: Any, restraint: float) -> Deployed:
        """What one seed would act by."""
        agent = state.agent
        agent = self.algorithm.restrained(agent, jnp.float32(restraint)) if restraint < 1 else agent
        return Deployed(*jax.device_put((self.algorithm.deploy(agent), state.belief)))

    def trained(self) -> TrainedRun:
        """What has been learned, without the means to learn more."""
        algorithm, state = self.algorithm, self.state
        if self.restraint:
            agents = jax.vmap(algorithm.restrained)(state.agent, jnp.asarray(self._factors))
            state = state._replace(agent=agents)
        params, figures = jax.device_get(
            jax.vmap(lambda own, _: (algorithm.deploy(own), algorithm.diagnostics(own)))(
                state.agent, state.key
            )
        )
        figures = {name: row for name, row in figures.items() if name not in _RUNNING}
        learned = Deployed(params, state.belief)
        progress = self.history, self.update, self.seconds, self.compile_seconds
        return TrainedRun(self.env, algorithm.hand_over(), learned, figures, *progress)

    def finish(self) -> None:
        """Gives each seed's algorithm its last word, with fresh episodes at hand."""
        finished = [self._finish(*each) for each in enumerate(self.sizes.seed_range)]
        self.state = self.state._replace(agent=jax.tree.map(lambda *x: np.stack(x), *finished))

    def log(self, update: int, figures: dict[str, NDArray[Any]], seconds: float) -> None:
        """Notes a stretch of training, and this run's share of the time that it took."""
        self.update, self.seconds, self.restraint = update, self.seconds + seconds, {}
        self._require_sound_task(figures.pop(loop.FAULTS))
        self._require_finite(figures)
        if self.update < self.env.scenario.horizon:
            figures |= {name: figures[name] * np.nan for name in _EPISODIC & figures.keys()}
        rows = figures | {"update": np.full(self.sizes.seeds, self.update)}
        self.history = self.history | {
            name: np.vstack([*self.history.get(name, []), row]) for name, row in rows.items()
        }

    def save(self, folder: Path) -> None:
        """Adds a checkpoint to the run in `folder`, and then replaces its policy file."""
        arrays = trees.flatten(self.state, "state")
        # A simulator may keep infinities for itself. What it shows is checked at every step.
        self._require_finite({name: x for name, x in arrays.items() if _OF_TASK not in name})
        arrays |= trees.flatten(self.history, "history")
        arrays["seconds"] = np.array([self.seconds, self.compile_seconds])
        arrays["restraint"] = self._factors
        checkpoints.save(folder / CHECKPOINTS, Checkpoint(self.update, arrays))
        self.save_policy(folder)

    def save_policy(self, folder: Path) -> None:
        assert self.description is not None
        if not layout.leads():
            return
        arrays = (trained := self.trained()).to_arrays()
        if self.description.actor["kind"] == kinds.OWN:
            arrays |= own_method.probes(self.algorithm, trained.learned.policy, self.state)
        PolicyFile(self.description, arrays).write(folder / POLICY)

    @property
    def _factors(self) -> NDArray[np.float32]:
        return np.array([self.restraint.get(i, 1) for i in range(self.sizes.seeds)], np.float32)

    def _finish(self, index: int, seed: int) -> Any:
        own, model = jax.tree.map(lambda leaf: leaf[index], (self.state.agent, self.state.belief))

        def rollout(params: Any, comply: bool, count: int, key: Array) -> Episodes:
            deployed, hazard = jax.device_put(Deployed(params, model)), self.env.timetable.after
            actor = self.algorithm.hand_over()
            return rollouts.record(self.env, actor, deployed, hazard, comply, count, key)

        return self.algorithm.finish(
            own, rollout, jax.random.fold_in(jax.random.key(seed), _FINISH)
        )

    def _require_sound_task(self, faults: NDArray[Any]) -> None:
        """`faults[seed, output]` are as `loop.advance` gives them."""
        if (update := int(faults.min())) < self.update:
            index, output = np.argwhere(faults == update)[0]
            raise NumericalError(
                f"the task's {loop.TASK_OUTPUTS[output]} is not finite after step "
                f"{update % self.env.scenario.horizon} of an episode (update {update:,}, seed "
                f"{self.sizes.seed + index}), although the action was, so the run stopped. "
                "Checkpoints from before are kept. Mend the task."
            )

    def _require_finite(self, arrays: dict[str, NDArray[Any]]) -> None:
        for name, array in arrays.items():
            for seed, values in zip(self.sizes.seed_range, array, strict=True):
                if not np.isfinite(values).all():
                    raise NumericalError(
                        f"{name} of seed {seed} is not finite at update {self.update:,}, so the "
                        "run stopped. Checkpoints from before are kept. Lower the learning rates."
                    )
