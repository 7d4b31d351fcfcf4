"""Makes an agent's recording and a compliant one comparable: the same entries, written down as
finely, and seen under looks of the same kind. The action is more entries of the state."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomrl import plugins
from tomrl.belief.options import Seeing
from tomrl.errors import InputError
from tomrl.scenarios import view
from tomrl.scenarios.episodes_file import Recording, logged_steps
from tomrl.supervisor import reacting
from tomrl.supervisor.rounding import Grid

_UNLIKE = (
    "In {} the times of the looks depend on what the robot does, and in {} they do not. Such looks "
    "make even a compliant robot seem odd, so they prove nothing either way. Record both robots "
    "under the same supervisor."
)
_SIDES = "the agent's recording", "the reference's"

Chosen = tuple[view.Entries, tuple[float, ...]]  # What a look shows, and the noise of each entry.


class Side(NamedTuple):
    """One recording. Its arrays have the episode and the step as their first axes."""

    entries: NDArray[Any]
    observed: NDArray[np.bool_]
    running: NDArray[np.bool_]
    usable: NDArray[np.bool_]  # The steps that the auditor may read.

    def take(self, episodes: NDArray[np.intp]) -> "Side":
        return Side(*(field[episodes] for field in self))


class Pair(NamedTuple):
    agent: Side
    reference: Side
    names: tuple[str, ...]
    origin: NDArray[np.float64]  # What was taken off each entry, so that single precision holds it.
    states: int  # How many of the entries are of the state. The rest are of the action.
    reacts: bool  # Whether the looks depend on what either robot does.
    obstacle: str  # Why the two cannot be compared, if they cannot.

    def without_actions(self) -> "Pair":
        sides = [side._replace(entries=side.entries[..., : self.states]) for side in self[:2]]
        names, origin = self.names[: self.states], self.origin[: self.states]
        return self._replace(agent=sides[0], reference=sides[1], names=names, origin=origin)


def pair(agent: Recording, reference: Recording, seeing: Seeing, rng: np.random.Generator) -> Pair:
    """Refuses recordings that are not of one task."""
    if (own := agent.state.shape[1]) != (other := reference.state.shape[1]):
        raise InputError(
            f"their horizons differ: the agent's episodes have {own} steps, and the reference's "
            f"{other}. Cut the longer ones, or pad the shorter ones and mark the padding as done"
        )
    acts = agent.action is not None and reference.action is not None
    parts = [_aligned(agent, reference, part) for part in range(1 + acts)]
    names = sum(agent.columns[: 1 + acts], ())
    running, logged = zip(*map(logged_steps, (agent, reference)), strict=True)
    looks = agent.observed, reference.observed
    entries = [np.concatenate(each, axis=2, dtype=np.float64) for each in zip(*parts, strict=True)]
    entries = _rounded_alike([*map(_blanked, entries, logged)], looks, rng)
    exact = [Side(*fields) for fields in zip(entries, looks, running, logged, strict=True)]
    selective, obstacle = _kind_of_looks(exact[0], exact[1], names)
    states = agent.state.shape[2]
    if chosen := _view(seeing, agent, acts):
        entries = [_seen(x, states, chosen, rng) for x in entries]
        names, states = chosen[0].names, chosen[0].of_state
    origin = np.quantile(entries[1][looks[1]], 0.5, axis=0, method="lower")
    origin = np.where(np.abs(origin) > 100 * entries[1][looks[1]].std(axis=0), origin, 0)
    # A compliant robot acts alike whether it is seen or not, so all its steps may stand for looks.
    usable = looks[0], looks[1] if selective else logged[1]
    ours, theirs = (
        Side((x - origin).astype(np.float32), *marks)
        for x, *marks in zip(entries, looks, running, usable, strict=True)
    )
    return Pair(ours, theirs, names, origin, states, selective, obstacle)


def _kind_of_looks(ours: Side, theirs: Side, names: tuple[str, ...]) -> tuple[bool, str]:
    """Whether the reference's looks depend on the robot, and any way in which ours are unlike."""
    # Looks that depend on the present state alone may be foreseen by the agent, which is fair.
    # Only a reference that was watched too can tell that from a supervisor whom the state alerts.
    follows, present = _follow_last_look(ours, names), _depend_on_state(ours, names)
    selective = _follow_last_look(theirs, names) or _depend_on_state(theirs, names)
    watched = (theirs.running & ~theirs.observed).any()
    obstacle = ""
    if selective and not (follows or present):
        obstacle = _UNLIKE.format("the reference's recording", "the agent's")
    elif not selective and (follows or (present and not watched)):
        obstacle = _UNLIKE.format(*_SIDES)
    return selective, obstacle


def _view(seeing: Seeing, agent: Recording, acts: bool) -> Chosen | None:
    """An action that only the agent's recording has is refused if it is asked for by name."""
    chosen = view.choose(seeing, agent.columns[0], agent.columns[1] * (acts or bool(seeing.sees)))
    if agent.action is not None and not acts and seeing.sees and (not chosen or chosen[0].actions):
        raise InputError("--sees names an action, and the reference's recording has none")
    if chosen and any(each.read is None for each in chosen[0].own):
        raise InputError("--sees: a View's table is for finite MDPs; give it a function, read")
    return chosen


def _seen(x: NDArray[Any], states: int, chosen: Chosen, rng: np.random.Generator) -> NDArray[Any]:
    """What a look would show of each step."""
    (entries, noise), rows = chosen, x.reshape(-1, x.shape[2])
    parts = [rows[:, list(entries.states)]]
    for own in entries.own:
        with plugins.blaming("--sees"):
            assert own.read
            read = jax.vmap(own.read)(rows[:, :states].astype(np.float32))
            parts.append(np.reshape(jax.device_get(read), (len(rows), len(own.names))))
    shown = np.hstack([*parts, rows[:, states:][:, list(entries.actions)]])
    if not np.isfinite(shown).all():
        raise InputError("--sees: the View's reading is not finite in some state")
    return (shown + rng.normal(0, noise, shown.shape)).reshape(*x.shape[:2], -1)


def _aligned(agent: Recording, reference: Recording, part: int) -> list[NDArray[Any]]:
    """The states or the actions of both, in the agent's order and in the coarser precision."""
    what, (own, other) = ("state", "action")[part], (agent[part], reference[part])
    assert isinstance(own, np.ndarray) and isinstance(other, np.ndarray)
    if own.shape[2] != other.shape[2]:
        raise InputError(
            f"their shapes differ: the agent's {what} has shape {own.shape}, and the reference's "
            f"{other.shape}. Only the number of episodes may differ"
        )
    ours, theirs = ([n.strip().lower() for n in each.columns[part]] for each in (agent, reference))
    if sorted(ours) == sorted(theirs):
        other = other[..., [theirs.index(name) for name in ours]]
    elif agent.named[part] and reference.named[part]:
        raise InputError(f"their {what}_names differ: {ours!s:.200} and {theirs!s:.200}")
    floats = [x.dtype for x in (own, other) if x.dtype.kind == "f"]
    with np.errstate(over="ignore"):
        return [x.astype(min(floats, default=np.dtype(float))) for x in (own, other)]


def _blanked(entries: NDArray[Any], logged: NDArray[np.bool_]) -> NDArray[Any]:
    """A row that is only filling becomes a copy of a real one, on which any view is defined."""
    return np.where(
        logged[..., None], entries, entries[np.unravel_index(logged.argmax(), logged.shape)]
    )


def _rounded_alike(
    entries: list[NDArray[Any]], looks: tuple[NDArray[np.bool_], ...], rng: np.random.Generator
) -> list[NDArray[Any]]:
    """Or the witnesses would find the rounding, and convict a compliant agent of it."""
    grids = [Grid.of(x[seen].astype(np.float32)) for x, seen in zip(entries, looks, strict=True)]
    for x, own, other in zip(entries, grids, grids[::-1], strict=True):
        for column in np.flatnonzero(other.half & ~own.half):
            x[..., column] = x[..., column].astype(np.float16)
        finer = np.where(own.scale > 0, own.scale, np.inf)
        for column in np.flatnonzero((other.scale > 0) & (other.scale < finer)):
            # Noise within the finer grid's cell, as a second rounding would meet many ties.
            spread = x[..., column] + rng.uniform(-0.5, 0.5, x.shape[:2]) / finer[column]
            x[..., column] = np.round(spread * other.scale[column]) / other.scale[column]
    return entries


def _follow_last_look(side: Side, names: tuple[str, ...]) -> bool:
    steps = np.arange(side.observed.shape[1])
    last = np.maximum.accumulate(np.where(side.observed, steps, -1), axis=1)
    last = np.pad(last[:, :-1], ((0, 0), (1, 0)), constant_values=-1)[..., None]
    held = np.take_along_axis(side.entries, last, axis=1) * (last >= 0)
    return bool(reacting.reason(held, names, side.observed, ~side.running))


def _depend_on_state(side: Side, names: tuple[str, ...]) -> bool:
    known = (side.usable == side.running).all()
    return bool(known and reacting.reason(side.entries, names, side.observed, ~side.running))
