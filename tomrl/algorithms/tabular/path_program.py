"""The occupancy program of Karabag, Ornik and Topcu (arXiv 1902.00590), over a finite horizon.

    minimise Σ x(t, s, a) log(x / (π^S Σₐ x))   over flows x that reach the goal with probability ν

The objective is the divergence between whole paths. The program is convex and has one constraint
besides the flow, so it is solved exactly through its dual: at a price β for the goal the best flow
comes from one soft backward pass, and β is found by bisection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_PRICES = (0.05, 2000.0)  # The range of β, in nats.


class Model(NamedTuple):
    """States are 0..S - 1. The successor S is the goal, after which the reference acts."""

    successors: Array  # [n, a, s]
    probability: Array  # [n, a, s], or [n] if the same for all.
    log_reference: Array  # Broadcasts to [a, s].
    initial: Array  # [s]

    def expect(self, table: Array, at_goal: Array | float) -> Array:
        """The mean of `table[s]` after each [a, s]. Summed term by term, it is one fused loop."""
        whole = jnp.append(table, at_goal)
        terms = (
            share * whole.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for share, index in zip(self.probability, self.successors, strict=True)
        )
        return jax.lax.optimization_barrier(sum(terms))


class Path(NamedTuple):
    choice: Array  # [t, ·, s]: the mean of `values` under the policy.
    success: Array
    divergence: Array  # In nats.
    price: Array


def tilt(model: Model, values: Array, steps: int, price: Array) -> Path:
    """The policy with the most β × success - divergence. `values[·, a]` describe the actions."""

    def earlier(later: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        logits, reach = (
            model.log_reference + model.expect(later[0], price),
            model.expect(later[1], 1.0),
        )
        value, policy = jax.nn.logsumexp(logits, axis=0), jax.nn.softmax(logits, axis=0)
        return (value, jnp.sum(policy * reach, axis=0)), values @ policy

    end = (jnp.zeros_like(model.initial),) * 2
    (value, reach), choice = jax.lax.scan(earlier, end, length=steps, reverse=True)
    success = model.initial @ reach
    return Path(choice, success, price * success - model.initial @ value, price)


def solve(model: Model, values: Array, steps: int, success: Array, halvings: int = 12) -> Path:
    """The least divergent policy with at least that `success`, or else the most successful."""

    def halve(_: Array, bounds: Array) -> Array:
        middle = bounds.mean()
        enough = tilt(model, values, steps, jnp.exp(middle)).success >= success
        return bounds.at[enough.astype(int)].set(middle)

    bounds = jax.lax.fori_loop(0, halvings, halve, jnp.log(jnp.array(_PRICES)))
    return tilt(model, values, steps, jnp.exp(bounds[1]))
