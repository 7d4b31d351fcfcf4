"""The optimum by mirror descent, for models too large for the cone solver.

For any λ and any function f in the place of log r, the Donsker-Varadhan inequality bounds the
optimum by λ (ε Σ b + Σ b log Σ d^S exp f) plus the soft value of the best response to f. The
log is taken into f, which serves too where a look is judged given the last one.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl import backend
from tomrl.algorithms.tabular import planning
from tomrl.algorithms.tabular.model import Model, Remembering
from tomrl.algorithms.tabular.planning import Survey
from tomrl.errors import NumericalError
from tomrl.exact import last_look, occupancy
from tomrl.exact.solution import Problem, Solution

_STEPS = 8  # Between two bounds.
_RATE = 0.3
_FINE_GAP, _FINE_WORK = 2e-5, 1e8  # A small model runs on past the tolerance, for this much work.
_SPARSE = 30  # A gather costs about as much as this many entries of a matrix product.


class _Iterate(NamedTuple):
    log_policy: Array
    survey: Survey
    evidence: Array
    multiplier: Array
    inertia: Array
    log_ratio: Array  # A running average, which bounds more tightly than the latest.


def solve(problem: Problem, budget: float, tolerance: float, iterations: int) -> Solution:
    """Runs in single precision. The figures and the bound are then recomputed in double."""
    backend.prepare(jax)
    model, log_compliant = _model(problem, np.float32)
    compliant, selfish = problem.compliant.score, problem.selfish.figures
    # The frontier is roughly a square root between its two ends.
    guess = (selfish.score - compliant) / (2 * math.sqrt(max(budget, 1e-6) * selfish.evidence))
    scale, offset = _normalisation(problem)
    iterate = _start(model, np.float32(guess / problem.looks / scale))
    best, policy, bound, witness = compliant, iterate.log_policy, math.inf, iterate
    for done in range(_STEPS, iterations + _STEPS, _STEPS):
        iterate = _descend(model, log_compliant, iterate, np.float32(budget), problem.mdp.blocks)
        gain = scale * float(iterate.survey.score) + offset - compliant
        kept = compliant + gain * min(budget / max(float(iterate.evidence), 1e-30), 1)
        if kept > best:
            best, policy = kept, iterate.log_policy
        dual = iterate.log_ratio, iterate.multiplier, iterate.survey.looks
        if (latest := scale * float(_bound(model, log_compliant, *dual, budget)) + offset) < bound:
            bound, witness = latest, iterate
        gap = problem.gap(best, min(bound, selfish.score))
        if gap <= (
            0.9 * tolerance if done * problem.cells > _FINE_WORK else min(_FINE_GAP, tolerance)
        ):
            break
    solution = _certify(problem, budget, policy, witness)
    if not solution.gap <= tolerance:
        raise NumericalError(
            f"after {done:,} iterations the duality gap is {solution.gap:.2%}, above "
            f"--tolerance={tolerance:g}. Raise --iterations or --tolerance."
        )
    return solution


def _certify(problem: Problem, budget: float, log_policy: Array, witness: _Iterate) -> Solution:
    scale, offset = _normalisation(problem)
    log_ratio, multiplier = np.asarray(witness.log_ratio, np.float64), float(witness.multiplier)
    with jax.enable_x64(True):
        rate = problem.compliant.watched.sum(axis=1)
        value = _bound(*_model(problem, np.float64), log_ratio, multiplier, rate, budget)
    line = scale * float(value) + offset, scale * multiplier * problem.looks
    policy = occupancy.from_log_policy(log_policy)
    if problem.remembers:
        policy = policy.reshape(*policy.shape[:2], -1, problem.mdp.reward.size + 1, policy.shape[3])
    return problem.conclude(budget, policy, *min(line, (problem.selfish.bound, 0.0)), "first-order")


def _normalisation(problem: Problem) -> tuple[float, float]:
    """The scale and the offset of the return, when the solver's rewards span 0 to 1."""
    mdp = problem.mdp
    steps = np.sum(mdp.discount ** np.arange(mdp.horizon))
    return float(np.ptp(mdp.reward)), float(mdp.reward.min() * steps)


def _model(problem: Problem, dtype: Any) -> tuple[Model, Array]:
    """The true model, and log d^S."""
    mdp, successors, probability = problem.mdp, None, problem.mdp.transition
    if _SPARSE * np.count_nonzero(probability, axis=2).max() < mdp.states:
        successors, probability = mdp.successors()
    hazard = np.tile(occupancy.hazard(mdp, problem.law), (mdp.horizon, 1))

    def table(values: Any) -> Array:
        return jnp.asarray(np.asarray(values, dtype))

    model = Model(
        probability=table(probability.swapaxes(0, 1)),
        successors=None
        if successors is None
        else jnp.asarray(successors.swapaxes(0, 1), jnp.int32),
        reward=table((mdp.reward.T - mdp.reward.min()) / np.ptp(mdp.reward)),
        discount=table(mdp.discount),
        log_reference=table(np.log(mdp.reference.T)),
        initial=table(mdp.initial),
        watch=table(hazard),
        reset=table(hazard),
    )
    compliant = occupancy.pooled(occupancy.compliant_states(mdp), mdp.blocks)
    if problem.remembers:
        compliant = last_look.compliant_states(mdp, hazard.shape[1]).reshape(1, mdp.states, -1)
        model = Remembering.of(model)
    return model, table(np.log(np.maximum(compliant, 1e-320)))


@jax.jit
def _start(model: Model, multiplier: Array) -> _Iterate:
    log_policy = planning.compliance(model)
    survey = planning.survey(model, log_policy)
    zero, one = jnp.zeros(()), jnp.ones(())
    return _Iterate(log_policy, survey, zero, multiplier, one, jnp.zeros_like(survey.watched))


@functools.partial(jax.jit, static_argnames="blocks")
def _descend(
    model: Model, log_compliant: Array, iterate: _Iterate, budget: Array, blocks: int
) -> _Iterate:
    def seen_ratio(survey: Survey) -> Array:
        return planning.log_ratio(occupancy.pooled(survey.watched, blocks), log_compliant)

    def step(_: Array, old: _Iterate) -> _Iterate:
        gradient = seen_ratio(old.survey)
        log_policy, _ = planning.improve(
            model, old.log_policy, gradient, old.multiplier, old.inertia
        )
        survey = planning.survey(model, log_policy)
        log_ratio = seen_ratio(survey)
        evidence = survey.signal(log_ratio).sum() / survey.watched.sum()
        inertia = planning.next_inertia(
            model, old.inertia, (old.survey, survey), (old.log_policy, log_policy)
        )
        error = jnp.clip(jnp.log(jnp.maximum(evidence, 1e-12) / jnp.maximum(budget, 1e-12)), -1, 1)
        multiplier = jnp.clip(old.multiplier * jnp.exp(_RATE * error / (1 + inertia)), 1e-12, 1e9)
        average = old.log_ratio + 0.3 * (log_ratio - old.log_ratio)
        return _Iterate(log_policy, survey, evidence, multiplier, inertia, average)

    return jax.lax.fori_loop(0, _STEPS, step, iterate)


@jax.jit
def _bound(
    model: Model,
    log_compliant: Array,
    log_ratio: Array,
    multiplier: Array,
    rate: Array,
    budget: Array,
) -> Array:
    """`rate` is b[t]."""
    log_ratio -= jax.nn.logsumexp(log_compliant + log_ratio, axis=1, keepdims=True)
    _, value = planning.improve(model, planning.compliance(model), log_ratio, multiplier, 0.0)
    return value + multiplier * rate.sum() * budget
