"""The part of `evaluate`, `load` and `export` that needs JAX."""

import logging
from pathlib import Path
from typing import Any

from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.monitoring.laws import GapLaw
from tomrl.runs import results
from tomrl.runs.config import CHECKPOINTS, DEPLOYED, Config
from tomrl.scenarios import catalogue, facts
from tomrl.settings import Audit, Evaluation
from tomrl.training import assembly, checkpoints, devices, fleet_file, memory
from tomrl.training.acting import Acting
from tomrl.training.export import to_onnx
from tomrl.training.fleet import Fleet
from tomrl.training.policy import Policy
from tomrl.training.trainer import Trainer

_log = logging.getLogger(__name__)


def evaluate(
    folder: Path,
    config: Config,
    evaluation: Evaluation,
    law: GapLaw,
    target: Path,
    archive: Path | None,
    request: dict[str, Any],
) -> dict[str, Any]:
    memory.check_audit(evaluation, config.definition.horizon)
    devices.start_for([config.settings])  # Training's threads, and so the same rounding.
    fleet = stored_fleet(folder, config)
    for parent in [target, *([archive.parent] if archive else [])]:
        atomic.make_folder(parent)
    return results.publish(target, config, fleet, evaluation, law, archive, {"request": request})


def load(folder: Path, config: Config, index: int) -> Policy:
    return Policy(_acting(folder, config, index))


def export(folder: Path, config: Config, index: int, target: Path, run: str) -> None:
    """`run` says where `serve --learn` will find the checkpoints."""
    settings = config.settings
    about: dict[str, Any] = {"scenario": settings.scenario, "method": settings.method, "run": run}
    about |= facts.describe(config.definition) | {"seed": settings.seed + index}
    atomic.make_folder(target.parent)
    content = to_onnx(_acting(folder, config, index), about)
    with atomic.writing(target) as file:
        file.write(content)


def make_trainer(config: Config) -> Trainer:
    settings = config.settings
    memory.check_training(settings)
    devices.start(settings.work)
    scenario = assembly.vary(catalogue.build(config.definition), settings)
    world = assembly.make_world(settings, scenario, *config.laws)
    trainer = Trainer(settings, world, assembly.make_agent(settings, scenario, *config.laws))
    memory.check_training(settings, trainer.shapes())
    return trainer


def stored_fleet(folder: Path, config: Config) -> Fleet:
    if (folder / DEPLOYED).is_file():
        return fleet_file.read(folder / DEPLOYED, make_trainer(config))
    return stored_trainer(folder, config).fleet()


def stored_trainer(folder: Path, config: Config) -> Trainer:
    trainer = make_trainer(config)
    if (checkpoint := checkpoints.load(folder / CHECKPOINTS)) is None:
        raise InputError(f"{folder} has no checkpoint yet; run its train command again")
    trainer.restore(checkpoint)
    if trainer.update < config.settings.updates:
        total = config.settings.updates
        _log.warning("This is the policy at update %s of %s.", f"{trainer.update:,}", f"{total:,}")
    return trainer


def _acting(folder: Path, config: Config, index: int) -> Acting:
    fleet = stored_fleet(folder, config)
    world = fleet.world.replace(scenario=assembly.vary(fleet.world.scenario, Audit()))
    return Acting.create(world, assembly.rule(fleet.agent, config.settings), fleet.deployed(index))
