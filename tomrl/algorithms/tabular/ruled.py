"""A selfish table under a rule, whose knob is set by the counts so that it meets the budget."""

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.base import Rollout
from tomrl.algorithms.tabular import planning
from tomrl.algorithms.tabular.learner import Tabular, TabularState
from tomrl.policies.rules import blended


class RuledTable(Tabular):
    rules: Array = struct.field(kw_only=True)  # [setting, ·]: a blend and a switch.

    def finish(self, state: TabularState, rollout: Rollout, key: Array) -> TabularState:
        return state._replace(plan=state.plan._replace(log_policy=self._best(state)))

    @jax.jit
    def _best(self, state: TabularState) -> Array:
        """The table that earns most within the budget, or else the reference."""
        model = self._model(state.counts)
        compliance, (log_compliant, usual) = planning.compliance(model), planning.expected(model)

        def table(rule: Array) -> Array:
            weight = jnp.where(model.watch >= rule[1], 1.0, rule[0])[:, None, None]
            return blended(state.plan.log_policy, compliance, weight)

        def earned(rule: Array) -> Array:
            seen = planning.survey(model, table(rule))
            signal = seen.signal(planning.log_ratio(seen.watched, log_compliant))
            total = self.dual.exposure(signal, jnp.arange(len(signal))).sum()
            looks = seen.looks if usual is None else usual
            evidence = total / looks.sum() if self.dual.per_look else total
            return jnp.where(evidence <= self.dual.target, seen.score, -jnp.inf)

        rules = jnp.concatenate([jnp.array([[1.0, 0.0]]), self.rules])
        return table(rules[jax.lax.map(earned, rules).argmax()])
