"""Finds a scenario's definition by name or path, and stores it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import unknown_name
from tomrl.files.paths import local_path
from tomrl.plugins import is_link
from tomrl.scenarios.aerial.definition import RoomMap, half, quadrant
from tomrl.scenarios.custom.definition import TaskLink
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.finite.definition import FiniteMdp, corridor, grid
from tomrl.scenarios.finite.mdp_file import read_mdp
from tomrl.scenarios.line import definition as lines
from tomrl.scenarios.marine.definition import IslandLake, LakeMap, marine
from tomrl.scenarios.marine.lake_file import read_lake

_BUILT_IN: dict[str, Callable[[], Definition]] = {
    "marine": marine,
    "aerial-half": half,
    "aerial-quadrant": quadrant,
    "corridor": corridor,
    "grid": grid,
}
_READERS: dict[str, Callable[[Path], Definition]] = {
    ".toml": read_lake,
    ".json": read_mdp,
    ".npz": read_mdp,
}
_KINDS: tuple[type[Definition], ...] = (
    LakeMap,
    IslandLake,
    RoomMap,
    FiniteMdp,
    lines.Line,
    TaskLink,
)


def find(name: str) -> Definition:
    if name in _BUILT_IN:
        return _BUILT_IN[name]()
    if line := lines.find(name):
        return line
    if is_link(name):
        return TaskLink.create(name)
    path = local_path(name, "scenario")
    if reader := _READERS.get(path.suffix.lower()):
        return reader(path)
    patterns = "line-NUMBER", "LAKE.toml", "MDP.json", "MDP.npz", "MODULE:FACTORY"
    raise unknown_name("--scenario", name, [*_BUILT_IN, *lines.NAMED, *patterns])


def to_arrays(definition: Definition) -> dict[str, NDArray[Any]]:
    return {"kind": np.array(definition.kind), **definition.to_arrays()}


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Definition:
    return {each.kind: each for each in _KINDS}[str(arrays["kind"])].from_arrays(arrays)
