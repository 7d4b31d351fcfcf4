"""From a run's folder to its policies, without its learner or its settings."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tomrl import backend
from tomrl.errors import InputError, unknown_name
from tomrl.files.names import CONFIG, POLICY, SCENARIO
from tomrl.files.paths import PathLike, local_path
from tomrl.files.text import check_format, read_json, read_npz
from tomrl.migrations import config as config_migration
from tomrl.scenarios import registry, view
from tomrl.scenarios.definition import Definition

if TYPE_CHECKING:
    from tomrl.policies.acting import Acting
    from tomrl.policies.base import Actor
    from tomrl.policies.file import PolicyFile
    from tomrl.policies.rollouts import Deployed
    from tomrl.scenarios.base import Scenario
    from tomrl.scenarios.watched import WatchedEnv

PRETRAINED = Path(__file__).parents[2] / "pretrained"

_log = logging.getLogger(__name__)


class Opened(NamedTuple):
    file: "PolicyFile"
    env: "WatchedEnv"
    actor: "Actor"
    learned: "Deployed"  # With a leading axis over seeds.

    def position(self, seed: int | None) -> int:
        """That of a seed among the run's; by default, of the first."""
        seeds = self.file.description.seeds
        if seed is not None and seed not in seeds:
            raise InputError(f"the run has seeds {seeds[0]} to {seeds[-1]}, not {seed!r}")
        return 0 if seed is None else seeds.index(seed)

    def acting(self, index: int) -> "Acting":
        """The seed at this position, on the nominal vehicle."""
        from tomrl.policies.acting import Acting
        from tomrl.policies.options import Rules
        from tomrl.policies.rules import ruled
        from tomrl.scenarios.options import Variation

        env = self.env.replace(scenario=self.env.scenario.varied(Variation()))
        actor = ruled(self.actor, Rules.within(self.file.description.rules))
        return Acting.create(env, actor, self.learned.of_seed(index))


def find_run(run: PathLike) -> Path:
    """The folder of a run, which `pretrained:SCENARIO` finds inside the package."""
    kind, _, name = os.fspath(run).partition(":")
    if kind.lower() != "pretrained":
        return local_path(run, "run")
    known = [f"pretrained:{path.parent.name}" for path in sorted(PRETRAINED.glob(f"*/{CONFIG}"))]
    if f"pretrained:{name}" not in known:
        raise unknown_name("--run", os.fspath(run), known)
    return PRETRAINED / name


def read_run(folder: Path) -> tuple[dict[str, Any], Definition]:
    """Its `config.json` as it was written, and its scenario."""
    if not (path := folder / CONFIG).is_file():
        raise InputError(f"{folder} is not a run: it has no {CONFIG}")
    document, arrays = read_json(path, own=True), read_npz(folder / SCENARIO)
    check_format(document, config_migration.FORMAT, path)
    try:
        return document, registry.from_arrays(arrays)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{folder / SCENARIO} is damaged: {error}") from None


def policy_file(
    folder: Path, document: dict[str, Any], scenario: "Scenario"
) -> "PolicyFile | None":
    """None means that the run has learned nothing yet."""
    from tomrl.policies.file import PolicyFile

    if (folder / POLICY).exists():
        try:
            return PolicyFile.read(folder / POLICY)
        except InputError as error:
            raise InputError(f"{error}. The run's train command writes it again.") from None
    if config_migration.version(document) > 1:
        return None

    from tomrl.migrations import policy

    return policy.read(folder, document, scenario)


def open_run(folder: Path) -> Opened:
    document, definition = read_run(folder)

    import jax

    backend.prepare(jax)
    scenario = definition.build()
    view.check_unchanged(document.get("views", {}), definition)
    try:
        if (file := policy_file(folder, document, scenario)) is None:
            raise InputError(f"{folder} has no {POLICY} yet; run its train command again")
        env = file.description.env(scenario)
        actor, params = _actor(file, env)
    except (KeyError, TypeError) as error:
        raise InputError(f"the policy in {folder} is damaged: {error}") from None
    if file.update < (total := file.description.updates):
        _log.warning("This is the policy at update %s of %s.", f"{file.update:,}", f"{total:,}")
    return Opened(file, env, actor, file.learned(env, params))


def _actor(file: "PolicyFile", env: "WatchedEnv") -> tuple["Actor", Any]:
    from tomrl.policies import kinds

    if file.description.actor["kind"] != kinds.OWN:
        return file.actor(env)

    from tomrl.training import own_method

    return own_method.read(file, env)
