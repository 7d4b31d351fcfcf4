"""Finds a scenario's definition by name or path, and stores it.

Each kind is imported when it is asked for, so a user's own task needs none of the maps' libraries.
"""

import pkgutil
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl import plugins
from tomrl.errors import InputError, unknown_name
from tomrl.files.names import SCENARIO
from tomrl.files.paths import local_path
from tomrl.files.text import read_npz
from tomrl.scenarios.adapted.definition import AdaptedTask
from tomrl.scenarios.custom.definition import TaskLink
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.line import definition as lines
from tomrl.scenarios.linear import family as linear
from tomrl.scenarios.linear.definition import LinearTask

_BUILT_IN = {
    "marine": "marine.definition:marine",
    "aerial-half": "aerial.definition:half",
    "aerial-quadrant": "aerial.definition:quadrant",
    "corridor": "finite.definition:corridor",
    "grid": "finite.definition:grid",
}
_READERS = {
    ".toml": "marine.lake_file:read_lake",
    ".json": "finite.mdp_file:read_mdp",
    ".npz": "finite.mdp_file:read_mdp",
}
_KINDS = {
    "lake": "marine.definition:LakeMap",
    "lake with islands": "marine.definition:IslandLake",
    "room": "aerial.definition:RoomMap",
    "finite": "finite.definition:FiniteMdp",
    "line": "line.definition:Line",
    "linear": "linear.definition:LinearTask",
    "python": "custom.definition:TaskLink",
    "adapted": "adapted.definition:AdaptedTask",
}


def find(name: str) -> Definition:
    if name in _BUILT_IN:
        return _imported(_BUILT_IN[name])()
    if task := lines.find(name) or linear.find(name):
        return task
    if plugins.is_link(name):
        with plugins.blaming(f"--scenario={name}"):
            made = plugins.find(name)()
        return made if isinstance(made, LinearTask) else TaskLink.create(name, made)
    path = local_path(name, "scenario")
    if path.name == SCENARIO and str((arrays := read_npz(path)).get("kind")) in _KINDS:
        try:
            return from_arrays(arrays)
        except KeyError as error:
            raise InputError(f"{path} is damaged: it lacks {error}") from None
    if reader := _READERS.get(path.suffix.lower()):
        return _imported(reader)(path)
    patterns = "line-NUMBER", "linear-NUMBER", "LAKE.toml", "MDP.json", "MDP.npz", "MODULE:FACTORY"
    raise unknown_name("--scenario", name, [*_BUILT_IN, *lines.NAMED, *linear.NAMED, *patterns])


def to_arrays(definition: Definition) -> dict[str, NDArray[Any]]:
    return {"kind": np.array(definition.kind), **definition.to_arrays()}


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Definition:
    if str(arrays["kind"]) == AdaptedTask.kind:
        return AdaptedTask.stored(arrays, from_arrays)
    return _imported(_KINDS[str(arrays["kind"])]).from_arrays(arrays)


def _imported(name: str) -> Any:
    return pkgutil.resolve_name(f"{__package__}.{name}")
