"""From observations and episodes to the states that the learner's own ratio reads."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.base import Setup
from tomrl.algorithms.two_stage import state_ratio
from tomrl.algorithms.two_stage.recall import Recall, true_gaps
from tomrl.algorithms.two_stage.state_ratio import Classified, Conditioned, Counted, States
from tomrl.evidence import tails
from tomrl.networks import Network
from tomrl.policies.standard_inputs import Units
from tomrl.policies.standardised import describe
from tomrl.scenarios.base import CLOCK_FEATURES
from tomrl.scenarios.episodes import Demonstrations, Episodes
from tomrl.scenarios.watched import Observation


class Compliant(NamedTuple):
    """The reference never changes, so one large sample of it serves a whole run."""

    z: Array  # [step, kept, F]
    mark: Array
    reward: Array  # Its mean at each step.
    score: Array
    survival: Array


class Basis(NamedTuple):
    """What is fitted to the reference, once."""

    units: Units
    tails: Any
    compliant: Compliant


class Estimator(struct.PyTreeNode):
    ratio: state_ratio.StateRatio
    recall: Recall | None  # If the evidence is that given the last look.

    @classmethod
    def create(cls, setup: Setup) -> "Estimator":
        flags, scenario = setup.flags, setup.scenario
        remembers = flags["evidence"] == "last-look"
        if scenario.listed is not None and not remembers:
            return cls(Counted.create(scenario, scenario.listed), None)
        sizes = flags["tails"], flags["classifier_width"]
        features = jax.eval_shape(
            lambda key: scenario.public_features(
                scenario.public(scenario.reset(key)), jnp.int32(0)
            ),
            jax.random.key(0),
        ).size
        if remembers:
            ratio = Conditioned(*sizes, False, False, features)
            return cls(ratio, Recall.create(scenario, setup.laws))
        return cls(Classified(*sizes, flags["quick_ratio"], features == CLOCK_FEATURES + 1), None)

    def init(self, compliant: Demonstrations, key: Array) -> tuple[Basis, Network]:
        """With the classifier, which has yet to learn."""
        units, times = Units.fit(compliant), jnp.arange(compliant.features.shape[1])
        z = tails.standardise(units.public, compliant.features, times)
        if self.recall:
            units = units._replace(forecast=self.recall.fit(z, compliant))
            gaps = self.recall.drawn_gaps(jax.random.fold_in(key, 1), len(z))
            z = self.recall.of_episodes(units.forecast, z, compliant.draw, gaps, compliant.parent)
        fitted, classifier = self.ratio.init(z, key)
        public, kept = state_ratio.thinned(compliant.state), state_ratio.thinned(z)
        mark = jax.vmap(self.ratio.mark, (None, 0, 0, 0))(fitted, public, kept, times)
        survival = compliant.survival.mean(axis=0)
        means = (survival * each.mean(axis=0) for each in (compliant.reward, compliant.score))
        sample = Compliant(kept, mark, next(means), next(means), survival)
        return Basis(units, fitted, sample), classifier

    def states(
        self, units: Units, fitted: Any, seen: Observation, step: Array, key: Array | None = None
    ) -> States:
        """As a look now would show them. With a `key` the last look is drawn from the belief, so
        that a cost is on average its expectation under the belief."""
        scores = jnp.log(seen.last_look.gaps) if self.recall else None
        if scores is not None and key is not None:
            scores += jax.random.gumbel(key, scores.shape)
        z = describe(self.recall, units, seen, step, scores)
        mark = self.ratio.mark(fitted, seen.public, z, step)
        return state_ratio.states(z, mark, step, len(units.public.mean))

    def of_episodes(self, basis: Basis, flown: Episodes, key: Array | None) -> tuple[Array, Array]:
        """z and the marks. The last looks are the true ones, or with a `key` are drawn."""
        units, steps = basis.units, jnp.arange(flown.features.shape[1])
        z = tails.standardise(units.public, flown.features, steps)
        if self.recall:
            gaps = true_gaps(flown.observed) if key is None else self.recall.drawn_gaps(key, len(z))
            z = self.recall.of_episodes(units.forecast, z, flown.draw, gaps)
        return z, jax.vmap(self.ratio.mark, (None, 1, 1, 0), 1)(basis.tails, flown.state, z, steps)
