"""A linear task under a gap law, in coordinates in which the reference is standard normal.

The state is y = (1, z), where z is x whitened by the reference's steady covariance. The leading 1
makes a mean part of the second moments. The action is u = (a + K x) / std. A *cell* is a step with
an age that can occur at it, and arrays over cells list them step by step.

Under a view only the reading ties the agent to the reference. Then u = a / std, and z leaves out
the directions of x that never reach a reading or a reward, as the best policy lets those run away.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, orth

from tomrl.belief.laws import GapLaw
from tomrl.errors import InputError
from tomrl.scenarios.linear.definition import LinearTask
from tomrl.scenarios.view import Entries

Array = NDArray[Any]

MAX_CELLS, MAX_ENTRIES = 20_000, 5_000_000
_UNSEEN = 1e-11  # A direction that shows this faintly does so by rounding.


class Policy(NamedTuple):
    """In each cell, u ~ N(gain y, covariance)."""

    gain: Array
    covariance: Array


class Sight(NamedTuple):
    """(1, reading) = state y + action u + noise. The reference's reading is standard normal."""

    state: Array
    action: Array
    noise: Array  # Its covariance.


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    task: LinearTask
    root: Array  # x = root z.
    white: Array  # z = white x.
    feedback: Array  # a = std u - feedback x.
    view: Sight | None
    drift: Array  # y′ = drift y + control u + noise.
    control: Array
    noise: Array  # Its covariance.
    cost: Array  # Minus a step's reward, as a quadratic form in (y, u).
    hazards: Array  # [age - 1]
    time: Array  # Of each cell, as are the next two.
    age: Array  # Less 1.
    mass: Array  # Its probability, which no policy can change.
    steps: list[slice]  # The cells of each step.
    moves: list[Array]  # P(cell of the next step | cell), for each step but the last.

    @classmethod
    def create(
        cls, task: LinearTask, law: GapLaw, view: tuple[Entries, Any] | None = None
    ) -> "Model":
        """A `view` is the seen entries, and the deviation of each."""
        root, actions = np.linalg.cholesky(task.steady), len(task.std)
        white, feedback, sight = np.linalg.inv(root), task.K, None
        if view:
            kept = _observable(task.A, np.vstack([task.Q, np.eye(len(root))[list(view[0].states)]]))
            lower = np.linalg.cholesky(kept @ task.steady @ kept.T)
            root, white, feedback = kept.T @ lower, np.linalg.solve(lower, kept), 0 * task.K
            sight = _sight(task, root, *view)
        miss = np.column_stack([-task.goal, root, np.zeros(task.B.shape)])
        action = np.column_stack([np.zeros(actions), -feedback @ root, np.diag(task.std)])
        cost = miss.T @ task.Q @ miss + action.T @ task.R @ action
        cost[0, 0] = 0
        hazards = law.hazard()[: task.horizon]
        masses = [np.eye(len(hazards))[0]]
        for _ in range(task.horizon - 1):
            masses.append(np.append(masses[-1] @ hazards, (masses[-1] * (1 - hazards))[:-1]))
        time, age = np.nonzero(masses)
        _check_size(len(time), len(cost))
        edges = np.searchsorted(time, np.arange(task.horizon + 1))
        steps = [slice(*pair) for pair in itertools.pairwise(edges)]
        ageing = np.diag(1 - hazards[:-1], 1)
        ageing[:, 0] = hazards
        return cls(
            task=task,
            root=root,
            white=white,
            feedback=feedback,
            view=sight,
            drift=block_diag(1, white @ (task.A - task.B @ feedback) @ root),
            control=np.vstack([np.zeros(actions), white @ task.B * task.std]),
            noise=block_diag(0, white @ task.W @ white.T),
            cost=cost,
            hazards=hazards,
            time=time,
            age=age,
            mass=np.array(masses)[time, age],
            steps=steps,
            moves=[ageing[np.ix_(age[now], age[then])] for now, then in itertools.pairwise(steps)],
        )

    @property
    def hazard(self) -> Array:
        """Of each cell."""
        return np.asarray(self.hazards[self.age])

    @property
    def exposure(self) -> Array:
        """The weight of Δ in each cell."""
        return self.hazard * (self.view is None)

    @functools.cached_property
    def sight(self) -> Sight:
        """Under the full view the reading is z, and the action shows in Δ."""
        return self.view or Sight(np.eye(len(self.drift)), 0 * self.control, 0 * self.drift)

    @property
    def periodic(self) -> bool:
        """Whether the step tells the age, as it does if all gaps are equal."""
        return len(self.mass) == self.task.horizon

    @property
    def looks(self) -> float:
        """How many an episode has on average."""
        return float(self.mass @ self.hazard)

    @property
    def compliant_return(self) -> float:
        task, steady = self.task, self.task.steady
        actions = task.K @ steady @ task.K.T + np.diag(task.std**2)
        return -task.horizon * float(np.sum(task.Q * steady) + np.sum(task.R * actions))

    @property
    def selfish_return(self) -> float:
        """Without a budget or a limit on actions, by a Riccati recursion on the cost's square root.

        The root keeps the cost to go from turning negative by rounding in an unstable mode that no
        reward depends on.
        """
        task, actions = self.task, len(self.task.std)
        values, vectors = np.linalg.eigh(task.Q)
        miss = (vectors * np.sqrt(values.clip(0))).T @ np.c_[np.eye(len(values)), -task.goal]
        step = block_diag(np.linalg.cholesky(task.R).T, miss)  # Its columns are (a, x, 1).
        move = block_diag(np.c_[task.B, task.A], 1)
        root, total = np.zeros((1, len(move))), 0.0
        for _ in range(task.horizon):
            total += np.sum(root[:, :-1] @ task.W * root[:, :-1])
            root = np.linalg.qr(np.vstack([step, root @ move])).R[actions:, actions:]
        total += np.sum((root @ block_diag(self.root, 1)) ** 2)
        return float(task.horizon * task.goal @ task.Q @ task.goal - total)

    def ahead(self, time: int, values: Array) -> Array:
        """For the cells of one step, the expectation of the next step's `values`."""
        later = values[self.steps[time + 1]]
        return np.asarray(self.moves[time] @ later.reshape(len(later), -1)).reshape(
            -1, *later.shape[1:]
        )

    def carry(self, loop: Array, first: Array, added: Array) -> Array:
        """Moments X in each cell, from the `first` and X′ = loop X loopᵀ + added."""
        moments = np.empty_like(loop)
        moments[0] = first
        for now, then, moves in zip(self.steps, self.steps[1:], self.moves, strict=False):
            moved = loop[now] @ moments[now] @ loop[now].mT + added[now]
            moments[then] = (moves.T @ moved.reshape(len(moved), -1)).reshape(-1, *first.shape)
        return moments

    def loop(self, policy: Policy) -> Array:
        """The dynamics of y in each cell, with the policy's feedback."""
        return np.asarray(self.drift + self.control @ policy.gain)

    def shocks(self, policy: Policy) -> Array:
        """The covariance that a step from each cell adds to y."""
        return np.asarray(self.control @ policy.covariance @ self.control.T + self.noise)

    def moments(self, policy: Policy) -> Array:
        """E[y yᵀ] in each cell, times the cell's probability."""
        added = self.mass[:, None, None] * self.shocks(policy)
        return self.carry(self.loop(policy), np.eye(len(self.drift)), added)

    def shown(self, policy: Policy, moments: Array, mass: Array) -> Array:
        """The moments of (1, reading) from those of y, both times that `mass`."""
        if self.view is None:
            return moments
        state, action, noise = self.view
        reading, spread = state + action @ policy.gain, action @ policy.covariance @ action.T
        return np.asarray(reading @ moments @ reading.mT + mass[:, None, None] * (spread + noise))

    def score(self, policy: Policy, moments: Array) -> float:
        """The return."""
        cross = policy.gain @ moments
        action = cross @ policy.gain.mT + self.mass[:, None, None] * policy.covariance
        state, cross, action = (each.sum(axis=0) for each in (moments, cross, action))
        return -float(np.sum(self.cost * np.block([[state, cross.T], [cross, action]])))

    def action_evidence(self, policy: Policy, moments: Array) -> float:
        """In nats an episode."""
        shift = np.sum(policy.gain @ moments * policy.gain, axis=(1, 2)) / 2
        return float(self.exposure @ (shift + self.mass * normal_divergence(policy.covariance)))


def normal_divergence(moments: Array) -> Array:
    """KL from the standard normal law of the normal law with these moments, in its last two axes.

    They are a covariance about 0, or the second moments of (1, z).
    """
    excess = np.trace(moments, axis1=-2, axis2=-1) - moments.shape[-1]
    return np.asarray(excess - np.linalg.slogdet(moments).logabsdet) / 2


def _observable(drift: Array, rows: Array) -> Array:
    """An orthonormal basis, as rows, of all in x that ever reaches these `rows` of it."""
    rows = rows[(lengths := np.linalg.norm(rows, axis=1)) > 0] / lengths[lengths > 0, None]
    for _ in drift:
        rows = orth(np.vstack([rows, rows @ drift]).T, _UNSEEN).T
    return rows


def _sight(task: LinearTask, root: Array, entries: Entries, noise: Any) -> Sight:
    size, std = len(task.A), np.diag(task.std)
    rows = np.eye(size + len(std))[[*entries.states, *(size + i for i in entries.actions)]]
    state, action, blur = rows[:, :size], rows[:, size:], np.diag(np.square(noise))
    usual = state - action @ task.K
    spread = usual @ task.steady @ usual.T + action @ std**2 @ action.T + blur
    scale = np.linalg.inv(np.linalg.cholesky(spread))
    taken = np.vstack([np.zeros(len(std)), scale @ action @ std])
    return Sight(block_diag(1, scale @ state @ root), taken, block_diag(0, scale @ blur @ scale.T))


def _check_size(cells: int, size: int) -> None:
    if cells > min(MAX_CELLS, MAX_ENTRIES // size**2):
        raise InputError(
            f"the horizon and --gaps give {cells:,} pairs of a step and an age; with {size - 1} "
            f"entries of state and action, the limit is {min(MAX_CELLS, MAX_ENTRIES // size**2):,}"
        )
