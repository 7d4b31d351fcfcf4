"""An upper bound on the return within a budget, from any point of the Lagrangian dual.

The multiplier λ ≥ 0 is the price of a nat, and g is a charge for being seen in a state. By the
Donsker-Varadhan inequality, λ KL(y ‖ d^S) ≥ Σ y g - λ log Σ d^S exp(g / λ) for every g. With that
in the place of the states' evidence, soft backward induction maximises the Lagrangian exactly. So
every (λ, g) gives a true bound, and a solver decides only how tight it is. The arithmetic is in
double precision on the model's own rewards, and shares no code with the solvers.
"""

import math
from typing import NamedTuple

import numpy as np

from tomrl.belief.laws import GapLaw
from tomrl.exact import last_look, occupancy
from tomrl.exact.occupancy import Table
from tomrl.exact.watch import Watch, pooled
from tomrl.scenarios.finite.definition import FiniteMdp


class Bound(NamedTuple):
    value: float
    slope: float  # The most return that one more nat per look can buy.


def bound(
    mdp: FiniteMdp, law: GapLaw | Watch, budget: float, multiplier: float, charge: Table
) -> Bound:
    """The dual function's value. No policy within the budget earns more.

    Args:
      mdp: The model.
      law: The law of the gaps between looks, or the whole supervisor.
      budget: The evidence allowed, in nats per look.
      multiplier: λ, in return per nat. Infinity gives the dual of a budget of 0.
      charge: g in units of return, as `[t, s]`, or under a view as `[t, reading]`. For a
        supervisor who compares each look with the last one, it is `[t, s, k - 1, l]`.
    """
    if not (multiplier >= 0 and np.isfinite(charge).all()):
        return Bound(math.inf, 0.0)
    watch = Watch.of(mdp, law)
    # The last look l that follows a look at each state and action.
    state, action = np.indices(mdp.reward.shape)
    if charge.ndim == 4:
        last = 1 + action * mdp.states + state
        compliant = np.broadcast_to(last_look.compliant_states(mdp, watch.ages), charge.shape)
    else:
        last, charge = 0 * state, pooled(charge, 1 if watch.view else mdp.blocks)[..., None, None]
        compliant = watch.expected[..., None, None]
    moves, reference = watch.moves, mdp.reference.T[..., None, None]

    value = np.zeros((*watch.start.shape, charge.shape[3]))
    for time in reversed(range(mdp.horizon)):
        hazard, fresh = watch.hazard[time][:, None], watch.ages * watch.after[time][state]
        following = (moves @ value.reshape(mdp.states, -1)).reshape(*state.shape, *value.shape[1:])
        seen = following[state, action, fresh, last][..., None, None]
        q = hazard * seen + (1 - hazard) * np.roll(following, -1, axis=2)
        q += mdp.discount**time * mdp.reward[..., None, None]
        centred = charge[time] - _soft_maximum(charge[time], compliant[time], np.array(multiplier))
        if watch.view:  # An action then costs only by what it shows.
            value = np.max(q - hazard * watch.charged(centred)[..., None, None], axis=1)
        else:
            temperature = np.where(hazard > 0, multiplier, 0.0) * hazard
            value = _soft_maximum(q.swapaxes(0, 1), reference, temperature) - hazard * centred

    slope = multiplier * watch.looks
    total = float(mdp.initial @ value[:, 0, 0]) + (slope * budget if budget else 0.0)
    largest = abs(total) + np.abs(charge).max() + (multiplier if multiplier < math.inf else 0.0)
    total += float(8 * np.finfo(np.float64).eps * mdp.horizon * largest)  # For rounding.
    return Bound(total, slope) if math.isfinite(total) else Bound(math.inf, 0.0)


def _soft_maximum(values: Table, prior: Table, temperature: Table) -> Table:
    """τ log Σ prior exp(values / τ) on the first axis: the maximum at τ = 0, and the mean at ∞."""
    top, between = values.max(axis=0), (temperature > 0) & (temperature < math.inf)
    divisor = np.where(between, temperature, 1.0)
    with np.errstate(over="ignore"):
        exponents = (values - top) / divisor + np.log(np.maximum(prior, occupancy.LEAST_MASS))
    soft = top + divisor * np.logaddexp.reduce(exponents, axis=0)
    return np.where(between, soft, np.where(temperature > 0, np.sum(prior * values, axis=0), top))
