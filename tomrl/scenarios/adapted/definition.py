"""What an adapted run stores as its scenario: the one that it came from, and the fitted world."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomrl.files.headers import Layout
from tomrl.files.table import Table
from tomrl.scenarios.adapted.world import World
from tomrl.scenarios.definition import Columns, Definition

if TYPE_CHECKING:
    from tomrl.scenarios.base import Scenario

Arrays = Mapping[str, NDArray[Any]]

_WORLD, _KIND = "world.", "base_kind"


@dataclasses.dataclass(frozen=True, eq=False)
class AdaptedTask(Definition):
    """It is the `base` in all but its dynamics, so it has none of that one's exact answers."""

    base: Definition
    world: World

    kind = "adapted"

    @classmethod
    def stored(cls, arrays: Arrays, read: Callable[[Arrays], Definition]) -> "AdaptedTask":
        """`read` gives the definition of any other kind."""
        world = World(*(arrays[_WORLD + name] for name in World._fields))
        return cls(read({**arrays, "kind": arrays[_KIND]}), world)

    def __getattr__(self, name: str) -> Any:
        """The base's own fields, such as a map, from which its pictures are drawn."""
        return getattr(super().__getattribute__("base"), name)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        own = {_WORLD + name: np.asarray(value) for name, value in self.world._asdict().items()}
        return self.base.to_arrays() | own | {_KIND: np.array(self.base.kind)}

    def matches(self, other: Any) -> bool:
        if not (isinstance(other, AdaptedTask) and self.base.matches(other.base)):
            return False
        return all(map(np.array_equal, self.world, other.world))

    def build(self) -> "Scenario":
        from tomrl.scenarios.adapted.dynamics import Adapted

        return Adapted.create(self.base.build(), self.world)

    @property
    def unadapted(self) -> Definition:
        return self.base

    @property
    def defaults(self) -> dict[str, dict[str, Any]]:
        own = self.base.defaults
        return own | {"*": own.get("*", {}) | {"fitted": True}}

    @property
    def robot(self) -> str | None:  # type: ignore[override]
        return self.base.robot

    @property
    def horizon(self) -> int:
        return self.base.horizon

    @property
    def columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.base.columns

    @property
    def place(self) -> list[float]:
        return self.base.place

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def has_goal(self) -> bool:
        return self.base.has_goal

    @property
    def longest_episode(self) -> int:
        return self.base.longest_episode

    def module(self, name: str) -> ModuleType:
        return self.base.module(name)

    def robot_facts(self) -> dict[str, Any]:
        return self.base.robot_facts()

    def log_layouts(self, usual: Layout) -> list[Layout]:
        return self.base.log_layouts(usual)

    def log_aliases(self) -> Layout:
        return self.base.log_aliases()

    def read_column(self, table: Table, name: str) -> NDArray[Any]:
        return self.base.read_column(table, name)

    def read_looks(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        return self.base.read_looks(table, columns, origin)
