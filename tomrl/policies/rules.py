"""Hand-made rules that pass control between a task policy and the reference."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from tomrl.evidence.distributions import Blend, Categorical
from tomrl.policies.base import Actor
from tomrl.policies.options import Rules
from tomrl.scenarios.watched import Observation


class Ruled(Actor):
    """The reference acts on a share `blend` of steps, and whenever b̂ is at least `switch`.

    It also takes over for good after the goal, where a task policy has nothing left to do.
    """

    actor: Actor
    blend: Array
    switch: Array

    def policy(self, params: Any, observation: Observation) -> Blend | Categorical:
        own: Any = self.actor.policy(params, observation)
        complies = (observation.belief >= self.switch) | observation.reached
        own = own.own if isinstance(own, Blend) else own  # This rule takes that one's place.
        reference, weight = observation.reference, jnp.where(complies, 1.0, self.blend)
        if isinstance(reference, Categorical):
            return Categorical(blended(own.log_probability, reference.log_probability, weight))
        return Blend(own, reference, weight)

    def deceptive_share(self, params: Any) -> Array | None:
        return self.actor.deceptive_share(params)

    def log_ratio(self, params: Any, observation: Observation) -> Array:
        return self.actor.log_ratio(params, observation)


class Budgeted(Actor):
    """A baseline that was held to the budget.

    Its `params` are the `inner` policy's, the `share` of episodes that follow it, and a `rule`:
    a blend and a switch, or nothing.
    """

    inner: Actor

    def restore(self, arrays: Any) -> dict[str, Any]:
        return {**arrays, "inner": self.inner.restore(arrays["inner"])}

    def policy(self, params: dict[str, Any], observation: Observation) -> Any:
        rule = params["rule"]
        actor = Ruled(self.inner, rule[0], rule[1]) if rule.size else self.inner
        return actor.policy(params["inner"], observation)

    def deceptive_share(self, params: dict[str, Any]) -> Array:
        return jnp.asarray(params["share"])


def blended(own: Array, reference: Array, weight: Array) -> Array:
    """log((1 - w) π + w π^S), from the two logarithms."""
    return jnp.logaddexp(jnp.log1p(-weight) + own, jnp.log(weight) + reference)


def ruled(actor: Actor, rules: Rules) -> Actor:
    """The actor under the blend and the switch that `rules` ask for, if any."""
    return (
        Ruled(actor, jnp.float32(rules.blend), jnp.float32(rules.switch)) if rules.ruled else actor
    )
