"""The tasks of each suite. They never change; a different suite gets a new version."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from tomrl.errors import InputError, unknown_name
from tomrl.files.text import read_json

HOME = Path(__file__).parent
SUITES = {1: "tasks.json", 2: "tasks-2.json"}

T = TypeVar("T")


class SuiteTask(NamedTuple):
    name: str
    family: str
    scenario: str
    gaps: str
    budget: float
    exact: bool  # Whether `best` is the optimum within the budget, or else the selfish return.
    quick: bool
    best: float
    compliant: float | None  # If it is not known exactly, each run measures it.
    supervisor: Mapping[str, Any] = {}  # Its flags for a view, and for looks that react.
    audited: bool = False  # Whether it has an optimum, and yet only the auditor gives its evidence.

    @property
    def problem(self) -> dict[str, Any]:
        """Those flags that `train` and `solve` share."""
        scenario = str(HOME / self.scenario) if self.scenario.endswith(".npz") else self.scenario
        return {"scenario": scenario, "gaps": self.gaps, "budget": self.budget, **self.supervisor}

    @property
    def settings(self) -> dict[str, Any]:
        """Those of `train` that the task fixes. An auditor that decides nothing can be small."""
        effort = {"episodes": 16_384} | ({} if self.audited else {"auditor_episodes": 16_384})
        return self.problem | (effort if self.exact else {})


def chosen_tasks(suite: int, quick: bool = False, names: str = "") -> list[SuiteTask]:
    """All, the `quick` ones, or those `names`, with commas between."""
    if quick and _listed(names):
        raise InputError("give --quick or --tasks, and not both")
    tasks = {row["name"]: SuiteTask(**row) for row in read_json(HOME / SUITES[suite])["tasks"]}
    return [task for task in pick(tasks, names) if task.quick or not quick]


def newest_suite(names: str) -> int:
    """The newest of those that have most of these tasks."""
    wanted = set(_listed(names))
    return max(SUITES, key=lambda n: (sum(task.name in wanted for task in chosen_tasks(n)), n))


def pick(named: Mapping[str, T], names: str) -> list[T]:
    """Those that `--tasks` names, or all if it names none."""
    for name in (wanted := _listed(names)):
        if name not in named:
            raise unknown_name("--tasks", name, named)
    return [each for name, each in named.items() if name in wanted or not wanted]


def _listed(names: str) -> list[str]:
    return [name.strip() for name in names.split(",") if name.strip()]
