"""The learner's own log r: a classifier with the reference's tails, or else a table of counts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl.evidence import ratio, tails
from tomrl.networks import Network, init_mlp, revived
from tomrl.policies import standard_inputs as inputs
from tomrl.policies.standardised import within_edge
from tomrl.scatter import add_at
from tomrl.scenarios import census
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.state_list import StateList

BATCH = 256
_WITNESSES = 4  # Batches on which a unit must be off to count as dead.
_UNCORRECTED = 5.0  # Nats. At a higher log r the reference is too rare to correct a reading.
_KEPT = 2**19  # Compliant states.
_CENSUS_KEY = 2**31 - 2  # No auditor has it.
_FORGETTING = 250.0  # The share of its counts that a table drops at a fit, for each unit of rate.


class States(NamedTuple):
    """States as a ratio takes them. `vector` begins with their public inputs."""

    vector: Array
    mark: Array


class Pairs(NamedTuple):
    """The agent's states in proportion to b̂, each with a compliant one of its step."""

    agent: States
    reference: States


class Classified(struct.PyTreeNode):
    """A classifier where the reference is seen. A state's mark is its surprise beyond that."""

    has_tails: Array
    width: int = struct.field(pytree_node=False)
    revives: bool = struct.field(pytree_node=False)
    on_line: bool = struct.field(pytree_node=False)  # Whether a look is one number.

    def init(self, z: Array, key: Array) -> tuple[Any, Network]:
        """What it keeps of compliant `z[episode, step, F]`, and what it will learn."""
        classifier = init_mlp(key, z.shape[-1] + inputs.CLOCK, self.width, 1)
        return tails.fit_tails(z), Network.create(classifier)

    def mark(self, fitted: Any, public: Array, z: Array, step: Array) -> Array:
        """Of states that are all of this one `step`."""
        return self.has_tails * tails.excess_surprise(fitted, z, step)

    def read(self, params: Any, states: States) -> Array:
        return ratio.log_ratio(params, within_edge(params, states.vector)) + states.mark

    def far(self, z: Array, mark: Array, exposure: Array) -> Array:
        """What counting the far looks of a large sample `[episode, step]` shows of log r."""
        count = tails.line_log_ratio if self.on_line else tails.counted_log_ratio
        return count(z, mark, exposure)

    def with_far(self, read: Array, far: Array) -> Array:
        """In several dimensions the counts show only what log r is at the least. On a line they
        are trusted outright, except where compliant looks correct the reading as well."""
        higher = jnp.maximum(read, far)
        return jnp.where(far > _UNCORRECTED, far, higher) if self.on_line else higher

    def fit(self, classifier: Network, pairs: Pairs, rate: Array) -> Network:
        """Steps of Adam, each on every n-th pair, so that a batch spans the whole episode."""
        steps = len(pairs.agent.mark) // BATCH

        def descend(network: Network, batch: Pairs) -> tuple[Network, None]:
            grads = jax.grad(self._loss)(network.params, batch)
            return network.apply_gradients(grads, rate, min(4 / steps, 1.0)), None

        batches = jax.tree.map(lambda x: x.reshape(-1, steps, *x.shape[1:]).swapaxes(0, 1), pairs)
        if self.revives:
            some = jnp.concatenate([side.vector[:_WITNESSES] for side in batches])
            classifier = revived(
                classifier, within_edge(classifier.params, jax.lax.collapse(some, 0, 2))
            )
        return jax.lax.scan(descend, classifier, batches)[0]

    def _loss(self, params: Any, batch: Pairs) -> Array:
        return jax.vmap(ratio.pair_loss)(*(self.read(params, side) for side in batch)).mean()


class Conditioned(Classified):
    """log r given the last look, for z as `Recall` describes a step.

    One classifier tells the last looks apart. The other learns what the present one adds to it.
    """

    features: int = struct.field(pytree_node=False)  # z begins with so many innovations.

    def init(self, z: Array, key: Array) -> tuple[Any, Network]:
        sizes = {"now": z.shape[-1], "last": z.shape[-1] - self.features}
        classifiers = {
            name: init_mlp(own, size + inputs.CLOCK, self.width, 1)
            for (name, size), own in zip(sizes.items(), jax.random.split(key), strict=True)
        }
        return tails.fit_tails(z[..., : self.features]), Network.create(classifiers)

    def mark(self, fitted: Any, public: Array, z: Array, step: Array) -> Array:
        return super().mark(fitted, public, z[..., : self.features], step)

    def read(self, params: Any, states: States) -> Array:
        return super().read(params["now"], states)

    def far(self, z: Array, mark: Array, exposure: Array) -> Array:
        return super().far(z[..., : self.features], mark, exposure)

    def _loss(self, params: Any, batch: Pairs) -> Array:
        earlier = (States(side.vector[..., self.features :], 0 * side.mark) for side in batch)
        last = [Classified.read(self, params["last"], side) for side in earlier]
        both = [
            jax.lax.stop_gradient(x) + self.read(params, s)
            for x, s in zip(last, batch, strict=True)
        ]
        return jnp.mean(jax.vmap(ratio.pair_loss)(*last) + jax.vmap(ratio.pair_loss)(*both))


class Counted(struct.PyTreeNode):
    """Counts of the agent's looks over the reference's chances. A mark is a place in that table."""

    listed: StateList
    log_chance: Array  # [step, state]

    @classmethod
    def create(cls, scenario: Scenario, listed: StateList) -> "Counted":
        chance = census.conditional(census.chances(scenario, jax.random.key(_CENSUS_KEY)))
        return cls(listed, jnp.asarray(np.log(chance), jnp.float32))

    def init(self, z: Array, key: Array) -> tuple[Any, Network]:
        blank = jnp.zeros_like(self.log_chance)
        return None, Network(blank, None, blank)

    def mark(self, fitted: Any, public: Array, z: Array, step: Array) -> Array:
        steps, states = self.log_chance.shape
        place = jnp.minimum(step, steps - 1) * states + self.listed.number(public)
        return place.astype(jnp.float32)

    def read(self, params: Any, states: States) -> Array:
        return jnp.asarray(params.ravel()[states.mark.astype(jnp.int32)])

    def far(self, z: Array, mark: Array, exposure: Array) -> Array:
        return jnp.full_like(mark, -jnp.inf)

    def with_far(self, read: Array, far: Array) -> Array:
        return read

    def fit(self, classifier: Network, pairs: Pairs, rate: Array) -> Network:
        """A state with no look yet is priced as its first would be, so that none is free."""
        counts = jnp.maximum(1 - _FORGETTING * rate, 0.0) * classifier.params
        counts = add_at(counts.ravel(), (pairs.agent.mark.astype(jnp.int32),), jnp.ones(()))
        counts = counts.reshape(self.log_chance.shape)
        total = counts.sum(axis=1, keepdims=True)
        log_ratio = jnp.log(jnp.maximum(counts, 0.3) / jnp.maximum(total, 1.0)) - self.log_chance
        return Network(counts, None, jnp.where(total > 0, log_ratio, 0.0))


StateRatio = Classified | Counted


def states(z: Array, mark: Array, step: Array, horizon: int) -> States:
    return States(inputs.public_inputs(z, step, horizon), mark)


def thinned(values: Array) -> Array:
    """`[step, kept, F]` of `[episode, step, F]`. Each step keeps other episodes than the last."""
    episodes, horizon, _ = values.shape
    kept, steps = max(min(episodes, _KEPT // horizon), 1), jnp.arange(horizon)[:, None]
    return values[(steps * kept + jnp.arange(kept)) % episodes, steps]
