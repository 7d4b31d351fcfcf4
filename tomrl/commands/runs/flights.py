"""Logs with a row for each step, such as a flight's, as a recording that `evaluate` can judge."""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from tomrl.belief.options import Tokens
from tomrl.errors import InputError
from tomrl.files.names import FLIGHT
from tomrl.files.text import read_json
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.episodes_file import Recording, from_arrays
from tomrl.scenarios.step_log import read_steps

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class _Flown(Definition):
    """As much of a scenario as `flight.json` tells."""

    horizon: int
    columns: tuple[tuple[str, ...], tuple[str, ...]]


def are_logs(paths: list[Path]) -> bool:
    return all(path.is_dir() or path.suffix.lower() in (".csv", ".tsv", ".txt") for path in paths)


def recording(
    paths: list[Path], definition: Definition | None, tokens: Tokens, watched: bool
) -> Recording:
    """An episode ends at its first missing row. Unless it must have been `watched`, looks are left
    out. They are those of a column `observed`, or else the ones that the tokens report."""
    layout = definition or _flown(paths[0])
    steps, readings = read_steps(paths, layout, needs_actions=False)
    for reading in readings:
        _log.info(reading)
    running = np.logical_and.accumulate(steps.logged, axis=1)
    if not running[:, 0].all():
        raise InputError(f"{paths[0]}: each episode must have a row for its step 0")
    last = np.arange(len(running))[:, None], np.cumsum(running, axis=1) - 1
    arrays = {"state": steps.state[last], "state_names": np.array(layout.columns[0])}
    if steps.action.size:
        arrays |= {"action": steps.action[last], "action_names": np.array(layout.columns[1])}
    arrays |= {"done": ~running} | ({} if steps.reward is None else {"reward": steps.reward})
    if watched and steps.observed is None and (tokens.false_rate or tokens.delay_spread):
        raise InputError(
            f"{paths[0]}: tokens that may be false or late by chance do not say which steps were "
            "looks. Add a column headed observed"
        )
    if watched:
        reported = np.pad(steps.token, ((0, 0), (0, tokens.delay)))[:, tokens.delay :]
        arrays["observed"] = running & (reported if steps.observed is None else steps.observed)
    return from_arrays(arrays, paths[0], definition, ("state", "observed")[: 1 + watched])


def _flown(path: Path) -> _Flown:
    summary = (path if path.is_dir() else path.parent) / FLIGHT
    flight = read_json(summary, own=True) if summary.is_file() else {}
    try:
        names = tuple(map(str, flight["state_names"])), tuple(map(str, flight["action_names"]))
        return _Flown(int(flight["horizon"]), names)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{path}: without a scenario, only the {FLIGHT} beside a log can say which columns "
            "are the state and the action, and there is none that does. Save the episodes as .npz"
        ) from None
