"""The best return whose looks have moments within a budget, by Newton's method on the dual.

The dual's variables are a price λ for a nat and, for each group of looks, a charge yᵀθ y for a
reading y. At given prices the best policy is linear and normal, and one Riccati recursion finds it.
Its value bounds every policy's return, whatever the prices.

Between looks nothing prices an action's noise, so the dual can be least on the edge of its domain.
A small bonus for entropy, the `barrier`, keeps Newton's method inside, and is lowered as it goes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import xlogy

from tomrl.exact.linear.model import Array, Model, Policy, normal_divergence

_NEWTON_STEPS, _CONJUGATE_STEPS, _HALVINGS = 200, 200, 40


class Bracket(NamedTuple):
    """A policy whose moments keep the budget, and a bound that no such policy beats."""

    policy: Policy
    score: float
    state_evidence: float  # Of normal laws with each group's moments, in nats per look.
    action_evidence: float
    bound: float
    slope: float  # Of the bound, in return for a nat per look.


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    model: Model
    groups: Any  # [group, cell], sparse: the hazard, where the cell's looks count in that group.
    nats: float  # The budget of an episode.

    @functools.cached_property
    def weights(self) -> Array:
        """The looks that an episode has in each group."""
        return np.asarray(self.groups @ self.model.mass)

    def pool(self, matrices: Array) -> Array:
        return _times(self.groups, matrices)

    def spread(self, matrices: Array) -> Array:
        return _times(self.groups.T, matrices)

    def split(self, prices: Array) -> tuple[Array, float]:
        """θ and λ."""
        return prices[:-1].reshape(-1, *self.model.sight.noise.shape), prices[-1]


class _Point:
    """The dual at some prices. Raises `LinAlgError` where it is infinite."""

    def __init__(self, program: _Program, prices: Array, barrier: float) -> None:
        self.program, self.prices, self.barrier = program, prices, barrier
        model, (charges, price) = program.model, program.split(prices)
        if not price > 0:
            raise np.linalg.LinAlgError
        # The precision of the normal law whose log ratio to the reference's is the charge over λ.
        self.precision = np.eye(charges.shape[1]) - 2 * charges / price
        self.precision_root = np.linalg.cholesky(self.precision)
        temperature, actions = price * model.exposure, model.control.shape[1]
        gain, curvature, cost = _riccati(model, program.spread(charges), temperature)
        self.response = np.linalg.inv(curvature)  # Of the action, to a price on it.
        self.policy = Policy(gain, (temperature + barrier)[:, None, None] / 2 * self.response)
        log_curvature = np.linalg.slogdet(curvature).logabsdet

        def entropy_bonus(weight: Array) -> float:
            each = actions * xlogy(weight, weight / 2) - weight * log_curvature
            return float(model.mass @ each) / 2

        normalisers = program.weights @ np.linalg.slogdet(self.precision).logabsdet / 2
        common = price * (program.nats - normalisers) - cost
        self.bound = common + entropy_bonus(temperature)
        self.value = common + entropy_bonus(temperature + barrier) - barrier * np.log(price)

    @functools.cached_property
    def moments(self) -> Array:
        return self.program.model.moments(self.policy)

    @functools.cached_property
    def shown(self) -> Array:
        """The moments of each group's readings, times its looks."""
        model = self.program.model
        return self.program.pool(model.shown(self.policy, self.moments, model.mass))

    @functools.cached_property
    def expected(self) -> Array:
        """The moments for which the charges are the right ones."""
        return np.linalg.inv(self.precision)

    def bracket(self) -> Bracket:
        program, model = self.program, self.program.model
        shown = self.shown / program.weights[:, None, None]
        return Bracket(
            self.policy,
            model.score(self.policy, self.moments),
            float(program.weights @ normal_divergence(shown)) / model.looks,
            model.action_evidence(self.policy, self.moments) / model.looks,
            float(self.bound),
            float(self.prices[-1]) * model.looks,
        )

    def gradient(self) -> Array:
        program = self.program
        charges = program.weights[:, None, None] * self.expected - self.shown
        spent = program.weights @ normal_divergence(self.expected)
        spent += program.model.action_evidence(self.policy, self.moments)
        return np.append(charges, program.nats - spent - self.barrier / self.prices[-1])

    def hessian(self) -> Callable[[Array], Array]:
        """How `gradient` changes along a direction of the prices."""
        program, model, price = self.program, self.program.model, self.prices[-1]
        (gain, covariance), control, loop = self.policy, model.control, model.loop(self.policy)
        gain_squared, carried = gain.mT @ gain, self.moments @ loop.mT
        shift, noise_slope = gain @ self.moments, np.eye(gain.shape[1]) - np.linalg.inv(covariance)
        mass, hazard = model.mass[:, None, None], model.exposure[:, None, None]
        (state, action, noise), weights = model.sight, program.weights[:, None, None]
        reading, eye = state + action @ gain, np.eye(len(noise))

        def along(direction: Array) -> Array:
            d_charges, d_price = program.split(direction)
            d_penalty = d_price * hazard / 2
            d_charged = program.spread(d_charges)
            d_value = reading.mT @ d_charged @ reading + d_penalty * gain_squared
            d_ahead = np.zeros_like(d_value)
            for time in reversed(range(len(model.moves))):
                now = model.steps[time]
                d_ahead[now] = model.ahead(time, d_value)
                d_value[now] += loop[now].mT @ d_ahead[now] @ loop[now]
            felt, felt_now = control.T @ d_ahead, action.T @ d_charged
            d_gain = -self.response @ (felt @ loop + felt_now @ reading + d_penalty * gain)
            d_covariance = d_penalty * (self.response - self.response @ covariance)
            d_covariance -= self.response @ (felt @ control + felt_now @ action) @ covariance
            half = control @ (d_gain @ carried + mass / 2 * d_covariance @ control.T)
            d_moments = model.carry(loop, 0 * model.drift, half + half.mT)
            half = action @ (
                d_gain @ self.moments @ reading.mT + mass / 2 * d_covariance @ action.T
            )
            d_shown = reading @ d_moments @ reading.mT + half + half.mT
            d_actions = (
                np.sum(hazard * d_gain * shift) + np.sum(hazard * gain_squared * d_moments) / 2
            )
            d_actions += np.sum(hazard * mass * noise_slope * d_covariance) / 2
            d_precision = (d_price * (eye - self.precision) - 2 * d_charges) / price
            d_expected = -weights * (self.expected @ d_precision @ self.expected)
            d_states = np.sum((eye - self.precision) * d_expected) / 2
            d_slack = self.barrier * d_price / price**2 - d_states - d_actions
            return np.append(d_expected - program.pool(d_shown), d_slack)

        return along

    def preconditioner(self) -> Callable[[Array], Array]:
        """Inverts the Hessian of each group alone, as if only the steps since a look could answer.

        That takes dθ to 2 N dθ N / λ + G dθ N + N dθ G, for the `expected` moments N and a Gramian
        G of controllability. One basis makes both N and G diagonal.
        """
        program, model, price = self.program, self.program.model, self.prices[-1]
        loop, reach = model.loop(self.policy), model.control @ self.response @ model.control.T
        gramian = np.zeros_like(loop)
        for now, then, moves in zip(model.steps, model.steps[1:], model.moves, strict=False):
            moved = loop[now] @ gramian[now] @ loop[now].mT + reach[now]
            gramian[then] = _times(moves.T * (model.age[then, None] > 0), moved)
        state, action, _ = model.sight
        reading = state + action @ self.policy.gain
        gramian = reading @ gramian @ reading.mT + action @ self.response @ action.T
        pooled = program.pool((model.mass * model.hazard)[:, None, None] * gramian)
        values, vectors = np.linalg.eigh(self.precision_root.mT @ pooled @ self.precision_root)
        values, basis = values.clip(0), self.precision_root @ vectors
        scale = 2 * program.weights[:, None, None] / price + values[:, None] + values[..., None]

        def apply(residual: Array) -> Array:
            charges, slack = program.split(residual)
            charges = basis @ (basis.mT @ charges @ basis / scale) @ basis.mT
            return np.append((charges + charges.mT) / 2, slack * price / (2 * program.nats))

        return apply


def solve(model: Model, budget: float, by_age: bool, enough: Callable[[Bracket], bool]) -> Bracket:
    """The narrowest bracket found, which is the first that is `enough` if any is.

    Looks are grouped by their step, and with `by_age` by their age too.
    """
    (seen,), cells = np.nonzero(model.hazard), len(model.mass)
    group = np.unique(seen if by_age else model.time[seen], return_inverse=True)[1]
    groups = scipy.sparse.csr_array((model.hazard[seen], (group, seen)), (group[-1] + 1, cells))
    program = _Program(model, groups, budget * model.looks)
    size, actions = model.control.shape
    barrier_cost = 1 + model.task.horizon * actions / 2  # The duality gap that a unit leaves.
    lead = model.selfish_return - model.compliant_return
    # A charge on every direction keeps the first policy from letting an unstable mode go.
    charges = np.tile(np.eye(len(model.sight.noise)) / 4, (groups.shape[0], 1))
    prices = lead / model.looks * np.append(charges, 1)
    point = _Point(program, prices, lead / barrier_cost / 10)
    compliant = Policy(np.zeros((cells, actions, size)), np.tile(np.eye(actions), (cells, 1, 1)))
    best = Bracket(compliant, model.compliant_return, 0.0, 0.0, np.inf, 0.0)
    for _ in range(_NEWTON_STEPS):
        best = _narrowed(best, point.bracket(), budget)
        if enough(best):
            break
        if best.bound - best.score < 3 * barrier_cost * point.barrier:
            point = _Point(program, point.prices, point.barrier / 10)
        gradient, shape = point.gradient(), (prices.size, prices.size)
        hessian, guess = (
            LinearOperator(shape, each, dtype=float)
            for each in (point.hessian(), point.preconditioner())
        )
        step = cg(hessian, -gradient, rtol=0.03, maxiter=_CONJUGATE_STEPS, M=guess)[0]
        if (following := _descend(point, step, -gradient @ step)) is None:
            break
        point = following
    return best


def _narrowed(best: Bracket, found: Bracket, budget: float) -> Bracket:
    bound, slope = min((best.bound, best.slope), (found.bound, found.slope))
    keeps = found.state_evidence + found.action_evidence <= budget
    better = found if keeps and found.score > best.score else best
    return better._replace(bound=bound, slope=slope)


def _descend(point: _Point, step: Array, decrement: float) -> _Point | None:
    """The longest of the `step`'s halvings that lowers the dual, unless rounding hides them all."""
    for share in 0.5 ** np.arange(_HALVINGS):
        try:
            tried = _Point(point.program, point.prices + share * step, point.barrier)
        except np.linalg.LinAlgError:
            continue
        if tried.value <= point.value - share * decrement / 10:
            return tried
    return None


def _riccati(model: Model, charges: Array, temperature: Array) -> tuple[Array, Array, float]:
    """Each cell's best gain and the curvature of its cost in u, and an episode's cost.

    That cost has the `charges` and the `temperature` times |E u|² / 2 in it, and no action noise.
    """
    (size, actions), cells = model.control.shape, len(charges)
    move, shown = np.hstack([model.drift, model.control]), np.hstack(model.sight[:2])
    value = np.zeros((cells, size, size))
    total = model.mass @ np.sum(charges * model.sight.noise, axis=(1, 2))
    gain = np.empty((cells, actions, size))
    curvature = temperature[:, None, None] / 2 * np.eye(actions)
    for time, now in reversed(list(enumerate(model.steps))):
        form = model.cost + shown.T @ charges[now] @ shown
        if time < len(model.moves):
            ahead = model.ahead(time, value)
            form = form + move.T @ ahead @ move
            total += model.mass[now] @ np.sum(ahead * model.noise, axis=(1, 2))
        curvature[now] += form[:, size:, size:]
        np.linalg.cholesky(curvature[now])  # Otherwise a large action would earn without end.
        gain[now] = -np.linalg.solve(curvature[now], form[:, size:, :size])
        least = form[:, :size, :size] + form[:, :size, size:] @ gain[now]
        value[now] += (least + least.mT) / 2
    return gain, curvature, float(total + np.trace(value[0]))


def _times(matrix: Any, stack: Array) -> Array:
    """Sums of the matrices in a `stack`, weighted by each row of `matrix`."""
    return np.asarray(matrix @ stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])
