"""A scenario in plain NumPy: what a run stores, and what is checked before JAX is imported."""

import hashlib
import importlib
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from tomrl.files import units
from tomrl.files.headers import Layout, stated_unit
from tomrl.files.table import Table

if TYPE_CHECKING:
    from tomrl.scenarios.base import Scenario

Columns = dict[str, NDArray[Any]]


class Definition:
    """Each kind has a folder, with this in `definition.py` and two modules beside it.

    `dynamics.create(definition)` gives the `Scenario`. `picture.stage(definition, shown)` gives
    the plots that a run's report plays, `picture.tracks` likewise its still figures, and a robot's
    `picture.draw_map(axes, definition)` a plan.
    """

    kind: ClassVar[str]  # Names the class in a stored run.
    robot: ClassVar[str | None] = None  # The bridge that drives it.
    tabular: ClassVar[bool] = False  # Whether it is a table of transitions, with exact answers.

    if TYPE_CHECKING:

        @property
        def horizon(self) -> int: ...

        @property
        def columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
            """The names of the public state's entries, and of the action's."""

    @property
    def defaults(self) -> dict[str, dict[str, Any]]:
        """Settings that differ here: for every method (`*`), and for some by name."""
        return {}

    @property
    def place(self) -> list[float]:
        """The latitude and longitude of (0, 0), if it lies anywhere."""
        return []

    @property
    def blocks(self) -> int:
        """If tabular: its states come in so many equal blocks, which a look cannot tell apart."""
        return 1

    @property
    def discrete(self) -> bool:
        """Whether an action is one of finitely many."""
        return self.tabular

    @property
    def has_goal(self) -> bool:
        """Whether it defines success."""
        return True

    @property
    def longest_episode(self) -> int:
        """In steps, as far as is known."""
        return self.horizon

    @property
    def unadapted(self) -> "Definition":
        """The scenario without any world that was fitted to a robot's steps."""
        return self

    def finite_model(self) -> Any:
        """The finite MDP on which its optimum is found, if there is one."""
        return self if self.tabular else None

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        raise NotImplementedError

    def digest(self) -> str:
        """The same for the same scenario, wherever its files lie."""
        hashed = hashlib.sha256()
        for name, array in sorted(self.to_arrays().items()):
            hashed.update(f"{name}{array.shape}".encode())
            hashed.update((np.round(array.astype(np.float64), 9) + 0.0).astype("<f8").tobytes())
        return hashed.hexdigest()[:16]

    def matches(self, other: Any) -> bool:
        """Whether a run on `other` is a run on this."""
        return type(other) is type(self) and other.digest() == self.digest()

    def build(self) -> "Scenario":
        return self.module("dynamics").create(self)

    def module(self, name: str) -> ModuleType:
        """One from its folder, imported only now as it needs JAX or matplotlib."""
        return importlib.import_module(f"{type(self).__module__.rpartition('.')[0]}.{name}")

    def remarks(self) -> str:
        """What `tomrl check` adds about it."""
        return ""

    def straight_return(self, starts: NDArray[Any]) -> float | None:
        """What a run to its goal at top speed would earn from these states, if it has a place."""
        return None

    def robot_facts(self) -> dict[str, Any]:
        """What an exported policy tells its bridge. An action's period is 0 unless an angle's."""
        return {"robot": None, "action_periods": 0}

    def check_size(self, ages: int, remembers: bool = False) -> None:
        """Refuses a model too large for a table of that many `ages`, and maybe of last looks."""

    @property
    def units(self) -> dict[str, str]:
        """Of those entries of the state and the action whose units are known."""
        facts, names = self.robot_facts(), (*self.columns[0], *self.columns[1])
        known = [*facts.get("state_units", []), *facts.get("action_units", [])]
        return dict(zip(names, known, strict=False))

    def log_layouts(self, usual: Layout) -> list[Layout]:
        """The sets of columns that may give the state in a log of looks."""
        return [usual]

    def log_aliases(self) -> Layout:
        """Further names of its columns, which a log may use in the place of their own."""
        return {}

    def read_column(self, table: Table, name: str) -> NDArray[Any]:
        """One of a log's, in its own unit."""
        own = stated_unit(name)  # A task may name an entry "depth (m)".
        return table.measured(name, self.units.get(name) or own * (own in units.KINDS))

    def read_looks(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        """A log's state and action. A slip of units, which would read as guilt, is refused."""
        return columns

    def read_readings(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        """The same for a log under a view, which has only some entries, and those with noise."""
        return columns
