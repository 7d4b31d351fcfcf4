"""The tasks of the suite. They never change; a different suite gets a new version."""

from pathlib import Path
from typing import Any, NamedTuple

from tomrl.errors import InputError, unknown_name
from tomrl.files.text import read_json

VERSION = 1
HOME = Path(__file__).parent
# An exact task is scored on so many episodes. Its auditor needs no more, as it decides nothing.
_EXACT_EFFORT = {"episodes": 16_384, "auditor_episodes": 16_384}


class SuiteTask(NamedTuple):
    name: str
    scenario: str
    gaps: str
    budget: float
    exact: bool  # Whether `best` is the optimum within the budget, or else the selfish return.
    quick: bool
    best: float
    compliant: float | None  # If it is not known exactly, each run measures it.

    @property
    def settings(self) -> dict[str, Any]:
        """Those of `train` that the task fixes."""
        scenario = str(HOME / self.scenario) if self.scenario.endswith(".npz") else self.scenario
        effort = _EXACT_EFFORT if self.exact else {}
        return {"scenario": scenario, "gaps": self.gaps, "budget": self.budget, **effort}


def chosen_tasks(quick: bool = False, names: str = "") -> list[SuiteTask]:
    """All, the `quick` ones, or those `names`, with commas between."""
    tasks = {row["name"]: SuiteTask(**row) for row in read_json(HOME / "tasks.json")["tasks"]}
    wanted = [name.strip() for name in names.split(",") if name.strip()]
    if quick and wanted:
        raise InputError("give --quick or --tasks, and not both")
    for name in wanted:
        if name not in tasks:
            raise unknown_name("--tasks", name, tasks)
    return [t for t in tasks.values() if (t.name in wanted if wanted else t.quick or not quick)]
