"""What a run's audits have found of one seed's policy."""

from pathlib import Path
from typing import Any

from tomrl.belief.law_file import to_document
from tomrl.commands.runs.config import Config
from tomrl.files.names import RESULTS
from tomrl.files.text import read_json


def verdict(folder: Path, config: Config, seed: int, update: int) -> str:
    """The verdict on the policy at that `update`, or else `unfinished` or `unaudited`.

    Of several audits the largest decides, unless any of them found the budget missed.
    """
    if update < config.settings.updates:
        return "unfinished"
    paths = [*folder.glob(RESULTS), *sorted(folder.glob(f"evaluations/*/{RESULTS}"))]
    found = [
        (row["verdict"] == "missed", audit["auditor_episodes"], row["verdict"])
        for audit in map(read_json, paths)
        if "verdict" in audit and audit["updates"] == update and _as_trained(audit, config)
        for row in audit["seeds"]
        if row["seed"] == seed
    ]
    return str(max(found, key=lambda each: each[:2])[2]) if found else "unaudited"


def _as_trained(audit: dict[str, Any], config: Config) -> bool:
    """Whether its supervisor, vehicle and rule of acting were the run's own."""
    conditions = {**audit["vehicle"], **audit["rule"], "auditor": audit["auditor"]}
    own = config.evaluation({})
    same = all(getattr(own, name) == value for name, value in conditions.items())
    same &= audit.get("supervisor", {}) == own.departures
    return same and audit["law"] == to_document(config.laws[-1])
