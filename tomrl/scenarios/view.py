"""What a look shows: a user's `View`, and the entries that `--sees` and `--look_noise` choose."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tomrl import plugins
from tomrl.belief.options import Seeing
from tomrl.errors import InputError, unknown_name
from tomrl.scenarios.definition import Definition


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A sensor of your own. `--sees=MODULE:FACTORY` names a function that returns one.

    Attributes:
      names: A name for each entry of a reading.
      read: A pure JAX function from one public state to its reading without noise, shape [N].
      noise: The deviation of each entry's normal noise, or one for all. `--look_noise` replaces it.
      table: On a finite MDP, instead of `read` and `noise`: P(reading | state), shape [S, R].
    """

    names: Sequence[str] = ("reading",)
    read: Callable[[Any], Any] | None = None
    noise: Any = 0.0
    table: Any = None

    def __post_init__(self) -> None:
        names = (self.names,) if isinstance(self.names, str) else tuple(map(str, self.names))
        noise = np.asarray(self.noise, np.float64)
        if (self.read is None) == (self.table is None) or not names:
            raise InputError("a View needs names, and either read or table")
        if noise.shape not in ((), (len(names),)) or not np.all((noise >= 0) & (noise < np.inf)):
            raise InputError(
                f"a View's noise is {self.noise}; give a deviation of at least 0 for each of "
                f"{', '.join(names)}, or one for all"
            )
        vars(self).update(names=names, noise=np.broadcast_to(noise, len(names)))
        if self.table is not None:
            table = np.asarray(self.table, np.float64)
            if table.ndim != 2 or not (
                np.all(table >= 0) and np.allclose(table.sum(1), 1, 0, 1e-3)
            ):
                raise InputError("a View's table needs a row for each state, which sums to 1")
            if len(names) > 1:
                raise InputError("a View with a table has one name")
            vars(self).update(table=table / table.sum(axis=1, keepdims=True))


class Entries(NamedTuple):
    """A reading holds these entries of the state, then its `own` views', then the action's."""

    states: tuple[int, ...]
    own: tuple[View, ...]
    actions: tuple[int, ...]
    names: tuple[str, ...]

    @property
    def of_state(self) -> int:
        """How many of them depend on the state alone."""
        return len(self.names) - len(self.actions)


def choose(
    seeing: Seeing, state_names: Sequence[str], action_names: Sequence[str]
) -> tuple[Entries, tuple[float, ...]] | None:
    """The seen entries and the deviation of each. None if a look shows everything exactly."""
    known = [*state_names, *action_names]
    items = list(dict.fromkeys(filter(None, map(str.strip, seeing.sees.split(",")))))
    links = [item for item in items if plugins.is_link(item) and item not in known]
    places = {_place("--sees", item, known) for item in items if item not in links}
    seen, size = sorted(places if items else range(len(known))), len(state_names)
    states, actions = [i for i in seen if i < size], [i - size for i in seen if i >= size]
    own = tuple(map(_linked, links))
    names = [*(known[i] for i in states), *(name for view in own for name in view.names)]
    names += [action_names[i] for i in actions]
    if own and len(set(names)) < len(names):
        raise InputError(f"--sees={seeing.sees} gives two entries one name: {', '.join(names)}")
    noise = [0.0] * len(states) + [float(x) for view in own for x in view.noise]
    noise += [0.0] * len(actions)
    if "" in (deviations := seeing.deviations):
        noise = [deviations.pop("")] * len(names)
    for name, deviation in deviations.items():
        if name in known and name not in names:
            raise InputError(f"--look_noise names {name}, which --sees={seeing.sees} does not show")
        noise[_place("--look_noise", name, names)] = deviation
    if any(view.table is not None and noise[names.index(view.names[0])] for view in own):
        raise InputError("--look_noise cannot blur a View's table, which holds its own noise")
    if len(seen) == len(known) and not own and not any(noise):
        return None
    return Entries(tuple(states), own, tuple(actions), tuple(names)), tuple(noise)


def samples(sees: str, definition: Definition) -> dict[str, list[float]]:
    """For each `View` in `sees`, a few numbers that tell later whether it has changed."""
    names, items = sum(definition.columns, ()), map(str.strip, sees.split(","))
    return {x: _sample(x, definition) for x in items if plugins.is_link(x) and x not in names}


def _sample(link: str, definition: Definition) -> list[float]:
    import jax.numpy as jnp

    view, size = _linked(link), len(definition.columns[0])
    states = np.sin(1 + np.arange(8 * size)).reshape(8, size) * 2.0 ** np.arange(-3, 5)[:, None]
    if definition.tabular:
        states = np.linspace(0, definition.finite_model().states - 1, 8, dtype=int)[:, None]
    if view.read:
        with plugins.blaming(f"--sees={link}"):
            shown = np.array([view.read(each) for each in jnp.asarray(states)], np.float64)
    else:
        shown = view.table @ np.sqrt(1 + np.arange(view.table.shape[1]))
    return list(np.nan_to_num(np.append(view.noise, shown), posinf=0, neginf=0).tolist())


def check_unchanged(stored: Mapping[str, list[float]], definition: Definition) -> None:
    """Refuses a `View` that no longer gives the `samples` that a run has `stored`."""
    for link, now in samples(",".join(stored), definition).items():
        if len(now) != len(stored[link]) or not np.allclose(now, stored[link], 1e-3, 1e-5):
            raise InputError(
                f"the View of {link} has changed since this run was trained. Restore it, or train "
                "into a new folder. Give another sensor a factory of its own, and evaluate --sees "
                "judges this run under it."
            )


def _place(flag: str, name: str, names: Sequence[str]) -> int:
    folded = [each.lower() for each in names]
    if name not in names and folded.count(name.lower()) != 1:
        raise unknown_name(flag, name, names)
    return names.index(name) if name in names else folded.index(name.lower())


def _linked(link: str) -> View:
    with plugins.blaming(f"--sees={link}"):
        view = _made(plugins.find(link))
        if not isinstance(view, View):
            raise InputError(f"that gives {type(view).__name__}; it must give a tomrl.View")
    return view


@functools.cache
def _made(factory: Callable[[], Any]) -> Any:
    """Once for each factory, so that all who use the view share compiled programs."""
    return factory()
