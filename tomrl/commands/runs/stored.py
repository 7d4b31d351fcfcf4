"""From a run's settings to its trainer, and from its folder to what it has learned."""

import dataclasses
from pathlib import Path

import jax

from tomrl import plugins
from tomrl.algorithms import custom, registry
from tomrl.algorithms.base import Setup
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import open_run
from tomrl.errors import InputError
from tomrl.files import trees
from tomrl.files.names import CHECKPOINTS
from tomrl.migrations import checkpoint
from tomrl.policies import kinds
from tomrl.policies.file import Description
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training import loop, memory
from tomrl.training.trained import TrainedRun
from tomrl.training.trainer import Trainer


def make_env(config: Config) -> WatchedEnv:
    settings = config.settings
    scenario = config.definition.build().varied(settings)
    return WatchedEnv.create(scenario, config.laws, settings, settings.updates)


def make_trainer(config: Config) -> Trainer:
    settings = config.settings
    memory.check_training(settings)
    env = make_env(config)
    flags, is_own = dataclasses.asdict(settings), plugins.is_link(settings.method)
    setup = Setup(env.scenario, config.laws, flags)
    algorithm = registry.make(settings.method, settings.method_options, setup)
    actor = {"kind": kinds.OWN, "flags": flags} if is_own else kinds.describe(algorithm.hand_over())
    trainer = Trainer(settings, env, algorithm, Description.create(actor, flags, config.laws))
    if is_own:
        if algorithm.twins and settings.envs % 2:
            raise InputError(f"--envs is {settings.envs}; it must be even for a method with twins")
        with plugins.blaming(f"--method={settings.method}"):
            check = jax.vmap(
                lambda s: custom.check(trainer.algorithm, s.agent, loop.example(s.episode))
            )
            jax.eval_shape(check, trainer.shapes())
    memory.check_training(settings, trainer.shapes())
    return trainer


def trained_run(folder: Path) -> TrainedRun:
    """From its policy file."""
    opened = open_run(folder)
    arrays, file = opened.file.arrays, opened.file
    figures, history = (trees.section(arrays, field) for field in ("figures", "history"))
    seconds, compiling = arrays["progress"][1:].tolist()
    return TrainedRun(*opened[1:], figures, history, file.update, seconds, compiling)


def stored_trainer(folder: Path, config: Config) -> Trainer:
    """With all its state, to learn more."""
    if config.learner_is_gone:
        raise InputError(f"{folder} was trained by a learner that tomrl no longer has; train anew")
    trainer = make_trainer(config)
    if (found := checkpoint.load(folder / CHECKPOINTS)) is None:
        raise InputError(f"{folder} has no checkpoint yet; run its train command again")
    trainer.restore(found)
    return trainer
