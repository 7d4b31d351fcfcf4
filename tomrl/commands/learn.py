"""The learner's process behind `serve --learn`. It works in rounds until its input closes."""

import dataclasses
import select
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tomrl.bridge import flight_log
from tomrl.bridge.learner_link import LEARNED, WEIGHTS
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.flight import Flight, fit_flow, implant, transitions
from tomrl.errors import InputError, TomrlError
from tomrl.exporting import onnx_file
from tomrl.files import atomic
from tomrl.policies.acting import Acting
from tomrl.scenarios.options import Variation
from tomrl.training import devices
from tomrl.training.learners import Learners
from tomrl.training.trainer import Trainer

_FIRST_STEPS = 20  # Fewer say too little of the flow.
_GROWTH = 1.5  # A new round waits until the flight is this much longer.
_RATES, _RATE_SHARE = ("actor_rate", "critic_rate", "refine_rate"), 0.5


class Learner:
    def __init__(self, run: Path, folder: Path, seed: int, digest: str, updates: int) -> None:
        self._folder, config = folder, Config.read(run)
        trainer, old = stored.stored_trainer(run, config), config.settings
        index = old.seed_range.index(seed) if seed in old.seed_range else 0
        self._vehicle: Any = trainer.env.scenario.varied(Variation())
        self._state = jax.tree.map(lambda leaf: leaf[index : index + 1], trainer.state)
        self._algorithm: Any = trainer.algorithm
        self._restraint = trainer.restraint.get(index, 1.0)  # The budget check's cut in p.
        if onnx_file.digest(_weights(trainer, index)) != digest:
            raise InputError(f"the policy was not exported from {run} as it now stands")
        rates = {name: _RATE_SHARE * getattr(old, name) for name in _RATES}
        changed: dict[str, Any] = {"seeds": 1, "seed": seed, "updates": updates}
        # The policy has its goal and keeps its budget, so it neither searches nor eases in again.
        changed |= {"search_rounds": 0, "first_aim": 1.0, "warmup": 0.0}
        changed |= rates | {"gaps": old.later_gaps or old.gaps, "later_gaps": ""}
        settings = dataclasses.replace(old, **changed)
        self._config = Config(settings, config.given, config.definition, config.laws[-1:])
        self._trainer: Trainer | None = None

    def flight(self) -> Flight:
        vehicle, names = self._vehicle, self._vehicle.state_names
        columns = [*names, *vehicle.action_names, "token", "listening"]
        rows = flight_log.read_rows(self._folder, columns)
        padded = np.resize(rows, (vehicle.horizon, rows.shape[1]))
        state, action, heard = np.split(padded, [len(names), -2], axis=1)
        return Flight(state, action, np.where(heard[:, 1], heard[:, 0], -1), np.int32(len(rows)))

    def learn(self, flight: Flight) -> None:
        """One round, which ends in new weights."""
        east, north = np.asarray(fit_flow(self._vehicle, flight), float).round(4).tolist()
        settings = dataclasses.replace(self._config.settings, flow_x=east, flow_y=north)
        self._config = dataclasses.replace(self._config, settings=settings)
        devices.start(self._config.settings.work)
        trainer = stored.make_trainer(self._config)
        Learners([trainer]).collect()
        kept = jax.vmap(self._algorithm.carry_over)(self._state.agent, trainer.state.agent)
        trainer.state = trainer.state._replace(agent=kept, belief=self._state.belief)
        learners = Learners([trainer])
        real = None
        if not self._config.default_learner:  # That refines on fresh episodes, with no replay.
            env = trainer.env.replace(scenario=self._vehicle)
            acting = Acting.create(env, trainer.algorithm, trainer.trained().deployed(0))
            real = transitions(acting, flight)
        while trainer.update < settings.updates:
            learners.advance(min(trainer.update + self._vehicle.horizon, settings.updates))
            if real is not None:
                learners.state = implant(trainer.algorithm, learners.state, real, flight.steps - 1)
        learners.collect()
        trainer.finish()
        trainer.keep(0, trainer.of_seed(0), self._restraint)
        self._trainer, self._state = trainer, trainer.state
        with atomic.writing(self._folder / WEIGHTS) as file:
            np.save(file, _weights(trainer, 0), allow_pickle=False)
        print(f"Learned from {flight.steps} steps; flow {east}, {north} m/s.", flush=True)

    def store(self) -> None:
        """As a run, which can be evaluated, exported and learned from again."""
        if self._trainer is not None:
            draft = self._folder / f".{LEARNED}"
            atomic.make_folder(draft)
            self._config.write(draft)
            self._trainer.save(draft)
            draft.rename(self._folder / LEARNED)


def _weights(trainer: Trainer, index: int) -> Any:
    return onnx_file.flat_weights(trainer.trained().deployed(index).policy["actor"])


def main(run: str, folder: str, seed: str, digest: str, updates: str) -> None:
    learner = Learner(Path(run), Path(folder), int(seed), digest, int(updates))
    used, over = 0, False
    while not over:
        over = bool(select.select([sys.stdin], [], [], 0.2)[0])
        flight = learner.flight()
        if flight.steps >= max(_FIRST_STEPS, used + 1 if over else _GROWTH * used):
            learner.learn(flight)
            used = flight.steps
    if not used:
        raise TomrlError(f"a flight of fewer than {_FIRST_STEPS} steps is too short to learn from")
    learner.store()


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except TomrlError as error:
        sys.exit(str(error))
