"""A linear-quadratic task in plain numbers."""

import dataclasses
import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.scenarios.definition import Definition

Matrix = NDArray[np.float64]

MAX_SIZE, MAX_HORIZON = 64, 10_000
CLEARANCE = 6.0  # In deviations of an action. A limit so far away clips two actions in a billion.
_ROUNDING = 1e-9


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class LinearTask(Definition):
    """A task with linear dynamics and a quadratic reward, whose optimum `tomrl.solve` finds.

    The state x has D entries and the action a has M, each up to 64. A look shows both. The state
    moves by x′ = A x + B a + w, with w ~ N(0, W). The reference draws a ~ N(-K x, std²), and
    episodes start in its steady state. A step pays gᵀQ g - (x - g)ᵀQ (x - g) - aᵀR a for the goal
    g, so resting at 0 pays nothing. It is a success if x is nearer to g than to 0, as Q measures
    distance. A single number for `W`, `Q` or `R` stands for that multiple of the identity.

    Attributes:
      A: The dynamics, shape [D, D].
      B: The effect of an action, shape [D, M].
      W: The covariance of the disturbance, shape [D, D].
      Q: The positive semidefinite cost of missing the goal, shape [D, D].
      R: The positive definite cost of acting, shape [M, M].
      goal: g, shape [D].
      std: The standard deviation of the reference's action, one number or shape [M].
      horizon: The steps in an episode, from 2 to 10,000.
      K: The reference's gain, shape [M, D], which must make A - B K stable. By default it is that
        of the linear-quadratic regulator whose two cost matrices are the identity.
      limit: Actions are clipped to ±`limit`, one number or shape [M]. By default it is 200 times
        the deviation of the reference's actions in its steady state.
      gaps: This task's default for `--gaps`.
      budget: This task's default for `--budget`.
    """

    A: Any
    B: Any
    W: Any
    Q: Any
    R: Any
    goal: Any
    std: Any
    horizon: int
    K: Any = None
    limit: Any = None
    gaps: str = "10,20"
    budget: float = 0.1

    kind = "linear"

    def __post_init__(self) -> None:
        own = vars(self)
        if not (isinstance(self.horizon, numbers.Integral) and 2 <= self.horizon <= MAX_HORIZON):
            raise InputError(
                f"horizon is {self.horizon!r}; it must be a whole number, 2 to {MAX_HORIZON:,}"
            )
        own["horizon"], own["B"] = int(self.horizon), _numbers("B", self.B)
        if self.B.ndim != 2 or not all(1 <= size <= MAX_SIZE for size in self.B.shape):
            raise InputError(
                f"B has shape {self.B.shape}; it must be a matrix with a row for each entry of "
                f"the state and a column for each action, 1 to {MAX_SIZE} of each"
            )
        states, actions = self.B.shape
        own["A"] = _shaped("A", self.A, (states, states))
        own["goal"] = _shaped("goal", self.goal, (states,))
        own["W"], own["Q"] = _form("W", self.W, states), _form("Q", self.Q, states)
        own["R"], own["std"] = _form("R", self.R, actions), _positive("std", self.std, actions)
        if not _is_definite(self.R):
            raise InputError("R must be positive definite, so that every action has a cost")
        gain = regulator(self.A, self.B) if self.K is None else self.K
        own["K"] = _shaped("K", gain, (actions, states))
        if (radius := abs(np.linalg.eigvals(self.A - self.B @ self.K)).max()) > 1 - _ROUNDING:
            raise InputError(
                f"the reference is unstable: A - B K has an eigenvalue of size {radius:.4g}, and "
                "all must be below 1. Its mean action is -K x"
            )
        if not _is_definite(steady := self.steady):
            raise InputError(
                "under the reference some direction of the state never varies. Leave it out of "
                "the state, or give it a disturbance in W"
            )
        spread = np.sqrt(np.diag(self.K @ steady @ self.K.T) + self.std**2)
        limit = 200 * spread if self.limit is None else self.limit
        own["limit"] = _positive("limit", limit, actions)
        if np.any(self.limit < CLEARANCE * spread):
            raise InputError(
                "limit would clip the reference, which then is not linear. It must be at least "
                f"{CLEARANCE * spread}; for a task that saturates, write a tomrl.Task"
            )

    @property
    def steady(self) -> Matrix:
        """The covariance of the state under the reference, which is the same at every step."""
        from scipy.linalg import matrix_balance, solve_discrete_lyapunov

        shaken = (self.B * self.std**2) @ self.B.T + self.W
        # The entries of the state may be in units of very different sizes.
        loop, (scale, _) = matrix_balance(self.A - self.B @ self.K, permute=False, separate=True)
        steady = solve_discrete_lyapunov(loop, shaken / np.outer(scale, scale))
        steady = steady * np.outer(scale, scale)
        return np.asarray(steady + steady.T) / 2

    @property
    def columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return column_names(*self.B.shape)

    @property
    def defaults(self) -> dict[str, dict[str, Any]]:
        return {"*": {"gaps": self.gaps, "budget": self.budget}}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "LinearTask":
        given = {field.name: arrays[field.name] for field in dataclasses.fields(cls)}
        values: dict[str, Any] = {n: x if x.ndim else x.item() for n, x in given.items()}
        return cls(**values)

    @property
    def _problem(self) -> list[NDArray[Any]]:
        """All but its defaults for flags, which a run records by themselves."""
        return [x for name, x in self.to_arrays().items() if name not in ("gaps", "budget")]

    def digest(self) -> str:
        listed = [(x + 0.0).tolist() for x in self._problem]  # The sum turns -0.0 into 0.0.
        return hashlib.sha256(repr(listed).encode()).hexdigest()[:16]

    def matches(self, other: Any) -> bool:
        """Matrices come in any unit, and a computed one's last digits differ between machines."""
        return isinstance(other, LinearTask) and all(
            own.shape == its.shape and abs(own - its).max() <= _ROUNDING * abs(own).max()
            for own, its in zip(self._problem, other._problem, strict=True)
        )


def column_names(states: int, actions: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return tuple(f"x{i}" for i in range(states)), tuple(f"a{i}" for i in range(actions))


def regulator(A: Matrix, B: Matrix) -> Matrix:
    """The gain K for which a = -K x minimises the sum of |x|² + |a|² for ever."""
    from scipy.linalg import solve_discrete_are

    states, actions = (np.eye(size) for size in B.shape)
    try:
        value = solve_discrete_are(A, B, states, actions)
    except np.linalg.LinAlgError:
        raise InputError("no gain K makes A - B K stable: B misses an unstable mode of A") from None
    return np.asarray(np.linalg.solve(actions + B.T @ value @ B, B.T @ value @ A))


def _numbers(name: str, value: Any) -> Matrix:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length") from None
    if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold only finite real numbers")
    return array.astype(np.float64)


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> Matrix:
    if (array := _numbers(name, value)).shape != shape:
        raise InputError(f"{name} has shape {array.shape}; to fit B it must have shape {shape}")
    return array


def _positive(name: str, value: Any, size: int) -> Matrix:
    array = _numbers(name, value)
    if not np.all(array > 0):
        raise InputError(f"{name} is {array}; it must be above 0")
    return _shaped(name, array if array.ndim else np.full(size, array), (size,))


def _form(name: str, value: Any, size: int) -> Matrix:
    """A symmetric positive semidefinite matrix."""
    array = _numbers(name, value)
    array = _shaped(name, array if array.ndim else array * np.eye(size), (size, size))
    slack = 1e-6 * abs(array).max()  # It may have been computed in single precision.
    if abs(array - array.T).max() > slack or np.linalg.eigvalsh(array)[0] < -slack:
        raise InputError(f"{name} must be symmetric, with no negative eigenvalue")
    return (array + array.T) / 2


def _is_definite(matrix: Matrix) -> bool:
    """Whatever the units of its rows."""
    if np.any(np.diag(matrix) <= 0):
        return False
    scale = np.sqrt(np.diag(matrix))
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > _ROUNDING)
