"""From a run's settings to its trainer, and from its folder to what it has learned."""

import dataclasses
import logging
from pathlib import Path

import jax

from tomrl import plugins
from tomrl.algorithms import custom, registry
from tomrl.algorithms.base import Setup
from tomrl.commands.runs.config import Config
from tomrl.errors import InputError
from tomrl.exporting.acting import Acting
from tomrl.files.names import CHECKPOINTS, DEPLOYED
from tomrl.policies.rules import ruled
from tomrl.scenarios.options import Variation
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training import checkpoints, deployed_file, loop, memory
from tomrl.training.trained import TrainedRun
from tomrl.training.trainer import Trainer

_log = logging.getLogger(__name__)


def make_env(config: Config) -> WatchedEnv:
    settings = config.settings
    scenario = config.definition.build().varied(settings)
    return WatchedEnv.create(scenario, config.laws, settings, settings.updates)


def make_trainer(config: Config) -> Trainer:
    settings = config.settings
    memory.check_training(settings)
    env = make_env(config)
    setup = Setup(env.scenario, config.laws, dataclasses.asdict(settings))
    trainer = Trainer(settings, env, registry.make(settings.method, settings.method_options, setup))
    if plugins.is_link(settings.method):
        with plugins.blaming(f"--method={settings.method}"):
            check = jax.vmap(
                lambda s: custom.check(trainer.algorithm, s.agent, loop.example(s.episode))
            )
            jax.eval_shape(check, trainer.shapes())
    memory.check_training(settings, trainer.shapes())
    return trainer


def trained_run(folder: Path, config: Config) -> TrainedRun:
    if (folder / DEPLOYED).is_file():
        return deployed_file.read(folder / DEPLOYED, make_trainer(config))
    return stored_trainer(folder, config).trained()


def stored_trainer(folder: Path, config: Config) -> Trainer:
    trainer = make_trainer(config)
    if (checkpoint := checkpoints.load(folder / CHECKPOINTS)) is None:
        raise InputError(f"{folder} has no checkpoint yet; run its train command again")
    trainer.restore(checkpoint)
    if trainer.update < config.settings.updates:
        total = config.settings.updates
        _log.warning("This is the policy at update %s of %s.", f"{trainer.update:,}", f"{total:,}")
    return trainer


def acting(trained: TrainedRun, config: Config, index: int) -> Acting:
    """The seed at this position, on the nominal vehicle."""
    env = trained.env.replace(scenario=trained.env.scenario.varied(Variation()))
    return Acting.create(env, ruled(trained.algorithm, config.settings), trained.deployed(index))
