"""Finds a scenario's definition by name or path, stores it, and builds it.

A definition is plain NumPy, so a mistake in a file is reported before JAX is imported.
"""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import unknown_name
from tomrl.scenarios import finite_model, lake_map, room_map
from tomrl.scenarios.finite_file import read_mdp
from tomrl.scenarios.finite_model import FiniteMdp
from tomrl.scenarios.lake_map import LakeMap
from tomrl.scenarios.room_map import RoomMap
from tomrl.scenarios.task_link import TaskLink, is_link

if TYPE_CHECKING:
    from tomrl.scenarios.base import Scenario

Definition = LakeMap | RoomMap | FiniteMdp | TaskLink

_BUILT_IN: dict[str, Callable[[], Definition]] = {
    "marine": lake_map.marine,
    "aerial-half": room_map.half,
    "aerial-quadrant": room_map.quadrant,
    "corridor": finite_model.corridor,
    "grid": finite_model.grid,
}
_KINDS: dict[str, type[Definition]] = {
    "lake": LakeMap,
    "room": RoomMap,
    "finite": FiniteMdp,
    "python": TaskLink,
}


def find(name: str) -> Definition:
    if name in _BUILT_IN:
        return _BUILT_IN[name]()
    if is_link(name):
        return TaskLink.create(name)
    path = Path(name).expanduser()
    if path.suffix.lower() == ".toml":
        from tomrl.scenarios.lake_file import read_lake

        return read_lake(path)
    if path.suffix.lower() in (".json", ".npz"):
        return read_mdp(path)
    raise unknown_name(
        "--scenario", name, [*_BUILT_IN, "LAKE.toml", "MDP.json", "MDP.npz", "MODULE:FACTORY"]
    )


def to_arrays(definition: Definition) -> dict[str, NDArray[Any]]:
    kind = next(name for name, cls in _KINDS.items() if isinstance(definition, cls))
    return {"kind": np.array(kind), **definition.to_arrays()}


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Definition:
    return _KINDS[str(arrays["kind"])].from_arrays(arrays)


def same(one: Definition, other: Definition) -> bool:
    if isinstance(one, TaskLink) or isinstance(other, TaskLink):
        return isinstance(one, TaskLink) and isinstance(other, TaskLink) and one.matches(other)
    return digest(one) == digest(other)


def digest(definition: LakeMap | RoomMap | FiniteMdp) -> str:
    """The same for the same scenario, wherever its files lie."""
    hashed = hashlib.sha256()
    for name, array in sorted(definition.to_arrays().items()):
        hashed.update(f"{name}{array.shape}".encode())
        hashed.update((np.round(array.astype(np.float64), 9) + 0.0).astype("<f8").tobytes())
    return hashed.hexdigest()[:16]


def build(definition: Definition) -> "Scenario":
    from tomrl.scenarios.finite import Finite
    from tomrl.scenarios.lake import Lake
    from tomrl.scenarios.room import Room

    match definition:
        case LakeMap():
            return Lake.create(definition)
        case RoomMap():
            return Room.create(definition)
        case FiniteMdp():
            return Finite.create(definition)
        case TaskLink():
            return definition.build()
