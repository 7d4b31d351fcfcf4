"""The results of what was not trained here: a user's `Policy`, or recorded episodes."""

import dataclasses
from pathlib import Path
from typing import Any

import jax

from tomrl.commands.runs import results, stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.results import Case
from tomrl.errors import InputError
from tomrl.policies.base import Policy
from tomrl.scenarios.episodes_file import Recording
from tomrl.supervisor.subjects import Recorded, Simulated, Subject
from tomrl.training import memory


def simulate(config: Config, policy: Any) -> Simulated:
    """The policy under watch, once a few episodes have shown that it runs."""
    if not isinstance(policy, Policy):
        raise InputError(f"that gives {type(policy).__name__}; it must give a tomrl.Policy")
    subject = Simulated.of_policy(stored.make_env(config), policy)
    memory.check_audit(config.settings, config.definition)
    subject.own(min(config.settings.episodes, 256), jax.random.key(0), held_out=False)
    return subject


def publish(
    folder: Path,
    case: Case,
    subject: Subject,
    archive: Path | None,
    about: dict[str, Any],
    unknown: tuple[str, ...] = (),
) -> dict[str, Any]:
    """The metrics that are `unknown` are left out."""
    memory.check_audit(case.evaluation, case.config.definition)
    results.make_folders(folder, archive)
    judged = case.judge(subject, 0)
    known = {name: value for name, value in judged.metrics.items() if name not in unknown}
    row = results.seed_row(case, 0, judged._replace(metrics=known), isinstance(subject, Recorded))
    return results.write(folder, case, [row], judged, {}, archive, about)


def publish_recording(
    folder: Path, case: Case, recording: Recording, archive: Path | None, about: dict[str, Any]
) -> dict[str, Any]:
    """Episodes do not say whether they reached the goal, and need not say what they earned."""
    subject, count = (
        Recorded.create(stored.make_env(case.config), recording),
        len(recording.state) // 2,
    )
    evaluation = dataclasses.replace(case.evaluation, episodes=count)
    unknown = ("success_rate", "collision_rate", *("kl", "top_k") * (recording.action is None))
    earned = ("return", "undetected_return") * (recording.reward is None)
    about = about | {"recorded": True, "auditor_episodes": len(recording.state) - count}
    about |= {"actions_judged": recording.action is not None, "unused": list(recording.unused)}
    about |= {"episodes_read": len(recording.state), "looks_read": int(recording.observed.sum())}
    return publish(
        folder, case._replace(evaluation=evaluation), subject, archive, about, unknown + earned
    )
