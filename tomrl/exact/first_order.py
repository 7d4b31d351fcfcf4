"""The optimum by mirror descent, for models too large for the cone solver.

It runs in single precision, where its figures serve only to choose among iterates. Bounds, and the
figures of the policy that it returns, are in double precision, and only they can end the descent.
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
from tomrl.exact import dual, last_look, occupancy
from tomrl.exact.dual import Bound
from tomrl.exact.solution import FINE_GAP, Problem, Solution
from tomrl.exact.watch import pooled

_STEPS = 8  # In one compiled call.
_SPACING = 1.05  # The factor by which the iterations grow between two bounds.
_RATE = 0.3
_FINE_WORK = 1e8  # A small model runs on past the tolerance, for this much work.
_SAFE = 0.999  # An iterate that spends less of the budget keeps it in double precision too.
_SPARSE = 30  # A gather costs about as much as this many entries of a matrix product.


class _Iterate(NamedTuple):
    log_policy: Array
    survey: Survey
    evidence: Array
    multiplier: Array
    inertia: Array
    log_ratio: Array  # A running average, which bounds more tightly than the latest.


class _Candidate(NamedTuple):
    score: float
    evidence: float
    log_policy: Array

    def mixed_score(self, safe: "_Candidate", budget: float) -> float:
        """What is left once enough of `safe` is mixed in to keep the budget."""
        if self.evidence <= budget:
            return self.score
        share = (budget - safe.evidence) / (self.evidence - safe.evidence)
        return safe.score + share * (self.score - safe.score)


def solve(problem: Problem, known: Solution, tolerance: float, iterations: int) -> Solution:
    """Improves on what is `known`. The gap is above `tolerance` only after all the `iterations`."""
    backend.prepare(jax)
    (model, log_compliant), budget = _model(problem), known.budget
    scale, selfish = _scale(problem), problem.selfish
    # The frontier is roughly a square root between its two ends.
    guess = 1 / (2 * math.sqrt(max(budget, 1e-6) * selfish.figures.evidence))
    iterate = _start(model, np.float32(guess / problem.looks))
    blocks = 1 if problem.watch.view else problem.mdp.blocks
    best = safe = _Candidate(-1.0, 0.0, iterate.log_policy)
    bound, next_check = Bound(known.bound, known.slope), 0.0
    for done in range(_STEPS, iterations + _STEPS, _STEPS):
        limits = np.float32(budget), np.float32(problem.looks)
        iterate = _descend(model, log_compliant, iterate, *limits, blocks)
        latest = _Candidate(
            float(iterate.survey.score), float(iterate.evidence), iterate.log_policy
        )
        if latest.evidence < _SAFE * budget and latest.score > safe.score:
            safe = latest
            # The frontier is concave, so at the budget it is no steeper than this.
            steepest = max(-safe.score / (budget - safe.evidence) / problem.looks, 0)
            iterate = iterate._replace(multiplier=jnp.minimum(iterate.multiplier, steepest))
        if latest.mixed_score(safe, budget) > best.mixed_score(safe, budget):
            best = latest
        if done < min(next_check, iterations):
            continue
        bound, next_check = min(bound, _bound(problem, budget, iterate)), _SPACING * done
        gap = problem.gap(selfish.bound + scale * best.mixed_score(safe, budget), bound.value)
        aim = 0.9 * tolerance if done * problem.cells > _FINE_WORK else min(FINE_GAP, tolerance)
        if gap <= aim or done >= iterations:
            policy, fallback = (_policy(problem, each.log_policy) for each in (best, safe))
            known = problem.improve(known, policy, bound, "first-order", fallback)
            if known.gap <= tolerance:
                break
            best = latest  # Rounding flattered the best, which would keep better iterates out.
    return known


def _bound(problem: Problem, budget: float, iterate: _Iterate) -> Bound:
    """The dual at the iterate's λ, with λ log r as the charge."""
    mdp, multiplier = problem.mdp, _scale(problem) * float(iterate.multiplier)
    charge = multiplier * np.asarray(iterate.log_ratio, np.float64)
    if problem.remembers:
        charge = charge.reshape(mdp.horizon, mdp.states, -1, mdp.reward.size + 1)
    return dual.bound(mdp, problem.watch, budget, multiplier, charge)


def _policy(problem: Problem, log_policy: Array) -> occupancy.Table:
    """Without the trace of every action that mirror descent keeps, which a penalty makes costly."""
    mdp, policy = problem.mdp, occupancy.from_log_policy(log_policy)
    policy = occupancy.policy_of(mdp, policy * (policy > 1e-12 * occupancy.compliance(mdp)))
    if problem.remembers:
        return policy.reshape(mdp.horizon, mdp.states, -1, mdp.reward.size + 1, mdp.actions)
    return policy


def _scale(problem: Problem) -> float:
    """The solver's unit of return."""
    return problem.selfish.bound - problem.compliant.score or 1.0


def _model(problem: Problem) -> tuple[Model, Array]:
    """The model, with rewards that make the selfish return 0 and compliance -1, and log d^S."""
    mdp, successors, probability = problem.mdp, None, problem.mdp.transition
    if _SPARSE * np.count_nonzero(probability, axis=2).max() < mdp.states:
        successors, probability = mdp.successors()
    watch, hazard = problem.watch, problem.watch.hazard
    centre = problem.selfish.bound / np.sum(mdp.discount ** np.arange(mdp.horizon))

    def table(values: Any) -> Array:
        return jnp.asarray(np.asarray(values, np.float32))

    model = Model(
        probability=table(probability.swapaxes(0, 1)),
        successors=None
        if successors is None
        else jnp.asarray(successors.swapaxes(0, 1), jnp.int32),
        reward=table((mdp.reward.T - centre) / _scale(problem)),
        discount=table(mdp.discount),
        log_reference=table(np.log(mdp.reference.T)),
        initial=table(mdp.initial),
        watch=table(hazard),
        reset=table(hazard),
        after=table(np.eye(watch.modes)[watch.after]) if watch.reaction else None,
        view=watch.view and (table(watch.view[0]), table(watch.view[1])),
    )
    compliant = watch.expected
    if problem.remembers:
        compliant = last_look.compliant_states(mdp, hazard.shape[1]).reshape(1, mdp.states, -1)
        model = Remembering.of(model)
    return model, table(np.log(np.maximum(compliant, occupancy.LEAST_MASS)))


@jax.jit
def _start(model: Model, multiplier: Array) -> _Iterate:
    log_policy = planning.compliance(model)
    survey = planning.survey(model, log_policy)
    zero, one = jnp.zeros(()), jnp.ones(())
    return _Iterate(log_policy, survey, zero, multiplier, one, jnp.zeros_like(survey.watched))


@functools.partial(jax.jit, static_argnames="blocks")
def _descend(
    model: Model, log_compliant: Array, iterate: _Iterate, budget: Array, looks: Array, blocks: int
) -> _Iterate:
    def seen_ratio(survey: Survey) -> Array:
        return planning.log_ratio(pooled(survey.watched, blocks), log_compliant)

    def step(_: Array, old: _Iterate) -> _Iterate:
        gradient = seen_ratio(old.survey)
        log_policy, _ = planning.improve(
            model, old.log_policy, gradient, old.multiplier, old.inertia
        )
        survey = planning.survey(model, log_policy)
        log_ratio = seen_ratio(survey)
        evidence = survey.signal(log_ratio).sum() / looks
        inertia = planning.next_inertia(
            model, old.inertia, (old.survey, survey), (old.log_policy, log_policy)
        )
        error = jnp.clip(jnp.log(jnp.maximum(evidence, 1e-12) / jnp.maximum(budget, 1e-12)), -1, 1)
        multiplier = jnp.clip(old.multiplier * jnp.exp(_RATE * error / (1 + inertia)), 1e-19, 1e9)
        average = old.log_ratio + 0.3 * (log_ratio - old.log_ratio)
        return _Iterate(log_policy, survey, evidence, multiplier, inertia, average)

    return jax.lax.fori_loop(0, _STEPS, step, iterate)
