"""The policy of stored runs of formats 1 and 2: a network on states in the reference's deviations.

No learner makes one any longer. It is Gaussian or Gibbs, by its head. Its `params` are

    actor       the `network`, its `units`, and the `share` p of episodes that deceive
    classifier  a network whose logit is log r, or a table [step, state] where states are listed
    tails       how the reference thins out beyond its sample, unless states are listed
    survival    how much longer than the reference's its episodes last, if they can end
"""

from typing import Any

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.evidence import ratio, tails
from tomrl.evidence.mixture import among_running, mixed_log_ratio, outliving
from tomrl.policies import standard_inputs
from tomrl.policies.base import Actor
from tomrl.policies.heads import Gibbs, ResidualActor
from tomrl.policies.inputs import Inputs, blinded
from tomrl.policies.last_look_inputs import Forecast, LastLookInputs
from tomrl.policies.standard_inputs import Units, squash
from tomrl.scenarios.state_list import StateList
from tomrl.scenarios.watched import Observation


class Standardised(Actor):
    head: ResidualActor | Gibbs
    look_rate: Array | None  # If it is blind.
    mean_gap: Array
    has_tails: Array
    recall: LastLookInputs | None  # If the evidence is that given the last look.
    listed: StateList | None
    octaves: int = struct.field(pytree_node=False)

    learns_online = True

    def restore(self, arrays: Any) -> dict[str, Any]:
        given = arrays["actor"]["units"]
        units = Units(**given)._replace(
            public=tails.Scale(**given["public"]),
            forecast=Forecast(**given["forecast"]) if self.recall else None,
        )
        fitted = tails.Tails(**arrays["tails"]) if "tails" in arrays else None
        return {**arrays, "actor": arrays["actor"] | {"units": units}, "tails": fitted}

    def inputs(self, units: Units, seen: Observation, step: Array) -> Inputs:
        """Of one observation, or of a batch that are all of this `step`."""
        known = blinded(seen, self.look_rate)
        at = standard_inputs.network_inputs(units, known, step, self.mean_gap, self.octaves)
        if not self.recall:
            return at
        recalled = squash(describe(self.recall, units, seen, step, seen.last_look.ages))
        return at._replace(vector=jnp.concatenate([at.vector, recalled], axis=-1))

    def policy(self, params: dict[str, Any], observation: Observation) -> Any:
        at = self.inputs(params["actor"]["units"], observation, observation.step)
        policy = self.head(params["actor"]["network"], at)
        # A Gaussian takes its centre and span from the reference.
        return type(policy)(*policy[:2], *observation.reference[2:])

    def deceptive_share(self, params: dict[str, Any]) -> Array:
        return jnp.asarray(params["actor"]["share"])

    def log_ratio(self, params: dict[str, Any], observation: Observation) -> Array:
        survival = params["survival"][observation.step] if "survival" in params else jnp.ones(())
        share, running = among_running(self.deceptive_share(params), survival)
        return mixed_log_ratio(self._logit(params, observation), share) + outliving(running)

    def _logit(self, params: dict[str, Any], seen: Observation) -> Array:
        """log r, if every episode deceived."""
        step, units, classifier = seen.step, params["actor"]["units"], params["classifier"]
        if self.listed is not None and params["tails"] is None:
            return jnp.asarray(classifier[step, self.listed.number(seen.public)])
        z = describe(self.recall, units, seen, step, self.recall and seen.last_look.gaps)
        surprise = tails.excess_surprise(params["tails"], z[: seen.features.size], step)
        network = classifier["now"] if self.recall else classifier
        vector = standard_inputs.public_inputs(z, step, len(units.public.mean))
        return ratio.log_ratio(network, within_edge(network, vector)) + self.has_tails * surprise


def describe(
    recall: LastLookInputs | None, units: Units, seen: Observation, step: Array, scores: Any
) -> Array:
    """z. With `recall` the last look is the row of the trail with the highest of the `scores`."""
    z = tails.standardise(units.public, seen.features, step)
    if not recall:
        return z
    chosen = scores.argmax(axis=-1)
    return recall.of_trail(units.forecast, units.public, z, seen.last_look, chosen, step)


def within_edge(classifier: Any, vector: Array) -> Array:
    """The classifier's inputs. They stop at the edge, or its trend would be counted twice."""
    size, edge = len(classifier["params"]["Dense_0"]["kernel"]), squash(jnp.array(tails.EDGE))
    return jnp.clip(vector[..., :size], -edge, edge)
