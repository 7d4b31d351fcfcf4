"""`fit_reference`: a reference policy from recorded episodes, and the file that stores one."""

import dataclasses
import logging
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from tomrl.backend import single_precision
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.paths import PathLike, local_path
from tomrl.files.text import check_format, read_npz
from tomrl.options import MAX_SEED
from tomrl.scenarios import fitted_reference
from tomrl.scenarios.episodes_file import MAX_ENTRIES, logged_steps, read_episodes
from tomrl.scenarios.fitted_reference import LAWS, Model, Steps, log_likelihood

FORMAT = 1
_MOST_CHOICES = 256
_MOST_STEPS = 200_000  # More are thinned at random.
_SHARES = 0.8, 0.9  # Of the episodes: where the trained ones end, and then the checked ones.
_ROOM = 10.0  # An unknown bound lies so many times the recorded range beyond it.
_LEAST_PILE = 5  # So many equal actions at one end of that range may show a bound.

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class FittedReference:
    """A function for a `Task`'s `reference`, which `fit_reference` and `load_reference` return.

    Attributes:
      law: What it returns for a public state: `Categorical`, `ClippedGaussian` or
        `SquashedGaussian`.
      state_names: The recording's names for the D entries of the public state.
      action_names: Those for the entries of the action.
      fit: How well it predicts the held-out episodes. `log_likelihood` is in nats per step, and
        `blind_log_likelihood` is that of the best such law that ignores the state. Discrete actions
        add `accuracy`. Continuous ones add `r_squared` and `coverage`, the share of actions within
        the fitted 95% range. `steps` counts the held-out steps.
    """

    law: str
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    fit: dict[str, float]
    _model: Model = dataclasses.field(repr=False)

    def __call__(self, public: Array) -> Any:
        if np.shape(public)[-1:] != (len(self.state_names),):
            raise InputError(
                f"the public state has shape {np.shape(public)}, and this reference was fitted to "
                f"{len(self.state_names)} entries: {', '.join(self.state_names):.200}"
            )
        return self._model.law(self.law, public)

    def save(self, file: PathLike) -> None:
        """Writes an `.npz` archive of plain arrays. It replaces only another saved reference.

        Args:
          file: Its path.
        """
        path = local_path(file, "file")
        if path.exists():
            try:
                load_reference(path)
            except InputError:
                atomic.refuse_existing([path], "choose another name")
        atomic.make_folder(path.parent)
        about = {name: getattr(self, name) for name in ("law", "state_names", "action_names")}
        figures = {f"fit_{name}": value for name, value in self.fit.items()}
        atomic.write_npz(path, {"format": FORMAT, **about, **figures, **self._model._asdict()})


@single_precision()
def fit_reference(
    file: PathLike,
    *,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    choices: int | None = None,
    seed: int = 0,
) -> FittedReference:
    """Fits a reference policy to recorded compliant episodes, and scores it on a tenth of them.

    Args:
      file: An `.npz` archive with `state[E, H, D]` and `action[E, H, A]`, as for `evaluate`.
      low: The smallest continuous action, as one number or A of them. By default it is where the
        recorded actions pile up, or else far below them all.
      high: The largest, likewise. If both are given, a squashed law is tried beside a clipped one.
      choices: How many discrete actions there are, or 0 for continuous ones. By default a single
        column of whole numbers from 0 to 255 is discrete, with its largest as the last choice.
      seed: The seed of the split of the episodes, and of the training.

    Returns:
      The policy, whose `fit` holds its held-out figures.
    """
    path = local_path(file, "file")
    if not (isinstance(seed, int | np.integer) and 0 <= seed <= MAX_SEED):
        raise InputError(f"seed is {seed!r}; it must be a whole number from 0 to {MAX_SEED:,}")
    recording = read_episodes(path, needed=("state", "action"))
    assert recording.action is not None
    at, rng = np.nonzero(logged_steps(recording)[1]), np.random.default_rng(seed)
    kept = np.sort(rng.permutation(len(at[0]))[:_MOST_STEPS])
    state, action = (np.asarray(x[at], np.float32) for x in (recording.state, recording.action))
    laws, bounds = _laws(action, recording.columns[1], low, high, choices)
    episodes = np.unique(at[0][kept], return_inverse=True)[1]
    place = rng.permutation(episodes.max() + 1)[episodes] / (episodes.max() + 1)
    parts = np.searchsorted(_SHARES, place, "right")
    trained, checked, held_out = (
        Steps(state[kept][parts == n], action[kept][parts == n], episodes[parts == n])
        for n in range(3)
    )
    if not len(held_out.state):
        raise InputError(f"{path}: too few of its episodes have a recorded step")
    models = {law: fitted_reference.fit(law, trained, checked, bounds, seed) for law in laws}
    law = max(laws, key=lambda law: float(log_likelihood(law, models[law], *checked[:2]).mean()))
    fit = _figures(law, models[law], trained, held_out)
    _log.info("Held-out fit: %s.", ", ".join(f"{name} {x:.4g}" for name, x in fit.items()))
    if fit.get("r_squared", 0) > 0.999:
        _log.warning(
            "The actions in %s have next to no noise, so against this reference the least "
            "difference in an action is strong evidence.",
            path,
        )
    states, actions = recording.columns
    return FittedReference(law, states, actions, fit, models[law])


def load_reference(file: PathLike) -> FittedReference:
    """Reads a reference policy that `FittedReference.save` wrote.

    Args:
      file: Its path.
    """
    path = local_path(file, "file")
    arrays = read_npz(path, MAX_ENTRIES)
    check_format(arrays, FORMAT, path)
    try:
        model, law = Model(*(arrays[name] for name in Model._fields)), LAWS.index(arrays["law"])
        states, actions = (tuple(map(str, arrays[f"{x}_names"])) for x in ("state", "action"))
        fit = {name[4:]: x.item() for name, x in arrays.items() if name.startswith("fit_")}
        jax.eval_shape(lambda: model.law(LAWS[law], np.zeros(len(states))))
        if not all(np.isfinite(each).all() for each in model):
            raise ValueError
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a saved reference, or is damaged. For a recording, use fit_reference"
        ) from None
    return FittedReference(LAWS[law], states, actions, fit, model)


def _laws(
    action: NDArray[Any], names: tuple[str, ...], low: Any, high: Any, choices: Any
) -> tuple[tuple[str, ...], list[NDArray[Any]]]:
    """The laws to try, and the least and the most that an action may be."""
    least, most = action.min(axis=0), action.max(axis=0)
    counts = action.shape[1] == 1 and (action == action.round()).all() and least[0] >= 0
    if choices is None:
        counts = counts and most[0] < _MOST_CHOICES and low is None and high is None
        choices = max(int(most[0]) + 1, 2) if counts else 0
    if choices:
        if choices not in range(2, _MOST_CHOICES + 1):
            raise InputError(f"choices is {choices!r}; it must be 0, or 2 to {_MOST_CHOICES}")
        if not (counts and most[0] < choices):
            raise InputError(f"the action must be one whole number from 0 to {choices - 1}")
        return LAWS[:1], [np.zeros(1), np.full(1, choices - 1)]
    if (least == most).any():
        name = names[int(np.argmax(least == most))]
        raise InputError(f"the action's {name} never changes, so it has no law; leave it out")
    bounds = [_bound(action, "low", low, -1), _bound(action, "high", high, 1)]
    return LAWS[1 : 2 if low is None or high is None else 3], bounds


def _bound(action: NDArray[Any], name: str, given: Any, side: int) -> NDArray[Any]:
    farthest = (side * action).max(axis=0)
    if given is None:
        counts = np.array([np.unique(side * x, return_counts=True)[1][-2:] for x in action.T])
        piles = counts[:, 1] >= _LEAST_PILE * counts[:, 0]
        return np.asarray(side * (farthest + ~piles * _ROOM * np.ptp(action, axis=0)))
    try:
        bound = np.broadcast_to(np.asarray(given, np.float32), farthest.shape)
    except (TypeError, ValueError):
        bound = farthest * np.nan
    if not np.isfinite(bound).all():
        raise InputError(f"{name} is {given!r:.60}; give one finite number, or {len(farthest)}")
    if (side * bound < farthest).any():
        raise InputError(f"{name} is {given!r:.60}, and recorded actions reach {side * farthest}")
    return bound


def _figures(law: str, model: Model, trained: Steps, held_out: Steps) -> dict[str, float]:
    models = {"": model, "blind_": fitted_reference.blind(law, model, trained)}
    found = {
        f"{prefix}log_likelihood": float(log_likelihood(law, each, *held_out[:2]).mean())
        for prefix, each in models.items()
    }
    policy, action = jax.device_get(model.law(law, held_out.state)), held_out.action
    if law == "Categorical":
        found["accuracy"] = float(np.mean(policy.logits.argmax(axis=1) == action[:, 0]))
    else:
        draws = fitted_reference.drawn(law, action, policy.low, policy.high)
        shown = policy.mean + np.array([0, -1.96, 1.96])[:, None, None] * policy.std
        mean, least, most = np.clip(shown, *policy[2:]) if law == "ClippedGaussian" else shown
        errors = np.mean((draws - mean) ** 2, axis=0) / np.maximum(draws.var(axis=0), 1e-30)
        found["r_squared"] = float(1 - errors.mean())
        found["coverage"] = float(np.mean((least <= draws) & (draws <= most)))
    return found | {"steps": len(action)}
