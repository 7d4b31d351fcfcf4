"""The second stage: clipped policy-gradient steps on each round of fresh episodes.

It climbs the return that is reported, less λ times the evidence as the budget counts it. No
shaping, no critic's discount and no clipping of log r stand between the two.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl import whitening
from tomrl.algorithms.defaults import brevity
from tomrl.algorithms.sac.batching import shared_map, shared_mean
from tomrl.algorithms.two_stage.buffer import Buffer, Steps
from tomrl.algorithms.two_stage.config import Flags, Schedule, Shapes, Task
from tomrl.algorithms.two_stage.pricing import Price
from tomrl.algorithms.two_stage.state_ratio import StateRatio
from tomrl.algorithms.two_stage.tariff import Tariff
from tomrl.algorithms.two_stage.values import Values, over_companions, surplus, value_loss
from tomrl.evidence.distributions import Categorical
from tomrl.evidence.mixture import among_running, mixed_log_ratio, outliving
from tomrl.evidence.signal import expected_evidence
from tomrl.losses.policy_gradient import clipped_surrogate
from tomrl.losses.soft import departure
from tomrl.networks import Network, cosine_decay, init_mlp

_MINIBATCHES = 32
_SAMPLED = 16  # One episode in so many measures the inputs, and how far the policy moved.
_AVERAGED = 0.09  # The deployed actor is a mean over about this last share of the stage.
_VALUE_WARMUP = 0.04  # Share of the stage in which only the values learn.
_FIRST_RATE, _TOP_RATE = 0.03, 2.1  # Shares of `actor_rate`. The second is for a step of a nat.
_AT_BREAK_EVEN = 0.5  # Nats. A larger step at that price would lose the goal for good.
_WIDENING = 0.05  # At first, in nats a gap for each nat by which the draws narrow.
_LONGEST = 2.5  # Nats. No longer step raises that rate.
_FLOOR_FALL = 0.1
_SLIGHT = 0.1  # Friction lets go of shifts of more deviations than this.
_LEAST_LOG_RATIO = -5.0
_RELEASED, _RELEASING = 0.9, 0.3  # Shares of the stage: when `refine_press` ends, and its fade.
# How far each looks ahead before it trusts the values. Those of a brief task are more exact.
_ADVANTAGE_GAPS, _BRIEF_GAPS, _VALUE_GAPS = 0.75, 0.4, 3.0


class Costs(NamedTuple):
    """What evidence costs in this round."""

    price: Price
    classifier: Any
    survival: Array
    far: Array  # What counting the far looks shows of log r, as `[step, env]`.
    allowed: Array  # The nats that one more look adds to what the budget allows.


class Refinement(struct.PyTreeNode):
    flags: Flags
    task: Task
    schedule: Schedule
    actor: Any
    ratio: StateRatio
    tariff: Tariff
    shapes: Shapes = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False)

    def init(self, inputs: int, key: Array) -> Values:
        network = Network.create(init_mlp(key, inputs, self.shapes.width, 2))
        return Values(network, jnp.zeros(2), _FIRST_RATE * self.flags.actor_rate)

    def learn(
        self, actor: Network, values: Values, buffer: Buffer, costs: Costs, update: Array
    ) -> tuple[Network, Values]:
        """One pass over the `buffer`, whose episodes the `actor` flew."""
        progress, running = self.schedule.refined(update), buffer.steps.running > 0
        gains, log_prob = self._accounts(actor.params, buffer, costs, progress)
        # Values of the last round's log r would answer it late, and the policy would cycle.
        values = self._fitted(values, buffer, gains, progress)
        ahead = _ADVANTAGE_GAPS + brevity(self.shapes.horizon) * (_BRIEF_GAPS - _ADVANTAGE_GAPS)
        both = surplus(values.read(buffer, self.mesh), gains, ahead * self.task.mean_gap)
        advantage = both[..., 0] - costs.price.multiplier * both[..., 1]
        advantage = over_companions(advantage, running, self.shapes.companions)
        spread = advantage.std(where=running) + 1e-20
        targets = (advantage - advantage.mean(where=running)) / spread, log_prob
        rounds = _AVERAGED * self.schedule.refine_updates / self.shapes.horizon
        rates = values.actor_rate * (progress > _VALUE_WARMUP), 1 / jnp.maximum(rounds, 3.0)
        prices = costs.price.multiplier / spread, progress
        moved = self._descend(self._loss, actor, buffer, targets, rates, *prices)
        some = self._some(buffer)
        old, new = (self.actor(each.params, some.inputs) for each in (actor, moved))
        distance = jnp.sum(some.running * old.divergence(new), axis=0).mean()
        rate = self._next_rate(values.actor_rate, distance, costs.price, progress)
        return moved, values._replace(actor_rate=rate)

    def _fitted(self, values: Values, buffer: Buffer, gains: Array, progress: Array) -> Values:
        ahead = jnp.where(progress > _VALUE_WARMUP, _VALUE_GAPS * self.task.mean_gap, jnp.inf)
        expected = values.read(buffer, self.mesh)
        returns = expected + surplus(expected, gains, ahead)
        size = jnp.mean(returns**2, (0, 1), where=buffer.steps.running[..., None] > 0)
        values = values.rescaled(jnp.sqrt(size) + 1e-20)
        rates = self.flags.critic_rate * cosine_decay(progress, 0.2), 1.0
        fitted = self._descend(value_loss, values.network, buffer, returns / values.unit, rates)
        return values._replace(network=fitted)

    def _descend(
        self, loss: Any, network: Network, buffer: Buffer, targets: Any, rates: Any, *fixed: Array
    ) -> Network:
        """One pass down `loss(params, (steps, targets), *fixed)`. The `rates` are Adam's, and how
        far the target parameters follow in the whole pass."""
        envs, devices = max(self.shapes.envs // _MINIBATCHES, 1), self.mesh.size if self.mesh else 1
        size, count = self.shapes.horizon * envs, self.shapes.envs // envs
        some = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), self._some(buffer))
        roots = whitening.fit(network.params, some.inputs.vector, some.running)

        def slope(learner: Any, batch: Any) -> Any:
            return jax.grad(loss)(learner[0], batch, *learner[1:])

        def step(index: Array, network: Network) -> Network:
            def cut(whole: Array) -> Array:
                part = jax.lax.dynamic_slice_in_dim(whole, index * envs, envs, axis=1)
                shape = whole.shape[2:]
                return jnp.resize(part.reshape(size, *shape), (size + -size % devices, *shape))

            batch = buffer.unpack(cut(buffer.rows)), jax.tree.map(cut, targets)
            grads = shared_mean(slope, self.mesh, (network.params, *fixed), batch)
            return network.apply_gradients(grads, rates[0], rates[1] / count, roots)

        return Network(*jax.lax.fori_loop(0, count, step, network))

    def _some(self, buffer: Buffer) -> Steps:
        return buffer.unpack(buffer.rows[:, : -(-self.shapes.envs // _SAMPLED)])

    def _next_rate(self, rate: Array, moved: Array, price: Price, progress: Array) -> Array:
        """The rate at which a round would move the policy by `refine_step` nats an episode. A
        slight bias adds up, so a long episode can bear less change at each of its steps."""
        flags, decay = self.flags, cosine_decay(progress, self.flags.final_rate)
        nearness = (price.multiplier / price.break_even) ** 4
        step = (1 - nearness) * flags.refine_step
        step += nearness * jnp.minimum(flags.refine_step, _AT_BREAK_EVEN)
        factor = jnp.clip(jnp.sqrt(decay * step / jnp.maximum(moved, 1e-12)), 0.5, 1.3)
        top = jnp.sqrt(jnp.minimum(step, _LONGEST)) * decay * _TOP_RATE * flags.actor_rate
        following = jnp.minimum(rate * factor, top)
        return jnp.where(progress > _VALUE_WARMUP, following, rate)

    def _regulariser(self, policy: Any, steps: Steps, progress: Array) -> Array:
        """Nats that steady the actor where no look does. The values leave them out, so that they
        do not count against a plan that takes many unwatched steps."""
        flags, reference, gap = self.flags, steps.inputs.reference, self.task.mean_gap
        divergence = policy.divergence(reference)
        floor = flags.refine_floor * _FLOOR_FALL**progress / gap
        floor = jnp.maximum(floor - self.tariff.weight(steps), 0.0)
        friction = flags.refine_friction * jnp.minimum(jax.vmap(departure)(divergence), _SLIGHT)
        if not isinstance(policy, Categorical):
            # A narrow draw drowns the gradient of its mean, above all near an action's bound.
            narrowing = policy._replace(mean=reference.mean).divergence(reference)
            friction += _WIDENING * (1 - progress) ** 2 * narrowing
        return floor * divergence + friction / gap

    def _accounts(
        self, actor: Any, buffer: Buffer, costs: Costs, progress: Array
    ) -> tuple[Array, Array]:
        """Each step's score and nats as `[step, env, 2]`, and the log density of its draw."""
        press = self.flags.refine_press * jnp.clip((_RELEASED - progress) / _RELEASING, 0.0, 1.0)
        share = costs.price.share ** (1 - press)

        def account(whole: Any, now: tuple[Array, Array]) -> tuple[Array, Array]:
            (actor, costs, share), steps = whole, buffer.unpack(now[0])
            policy = self.actor(actor, steps.inputs)
            logit = self._state_cost(costs._replace(far=now[1]), steps, share)
            cost = jax.vmap(expected_evidence)(
                self.tariff.weight(steps),
                self.tariff.state_cost(logit),
                policy.divergence(steps.inputs.reference),
            )
            return jnp.stack([steps.score, cost], axis=-1), policy.log_prob(steps.draw)

        gains, log_prob = shared_map(
            account, self.mesh, (actor, costs, share), (buffer.rows, costs.far)
        )
        return gains, log_prob

    def _state_cost(self, costs: Costs, steps: Steps, share: Array) -> Array:
        """The nats that one more look at each of these states adds, if that `share` deceives."""
        logit = self.ratio.with_far(self.ratio.read(costs.classifier, steps.states), costs.far)
        survival = costs.survival[steps.inputs.time[0].astype(jnp.int32)]
        share, running = among_running(share, survival)
        logit = jnp.maximum(mixed_log_ratio(logit, share), _LEAST_LOG_RATIO)
        if not self.shapes.ends:  # Then no action changes how many looks there are.
            return logit
        # d (k log k) / dk is log k + 1. The 1 comes in by degrees, as k is measured with noise.
        longer = outliving(running)
        return logit + longer + jnp.minimum(longer / _SLIGHT, 1.0) - costs.allowed

    def _loss(self, params: Any, batch: Any, multiplier: Array, progress: Array) -> Array:
        steps, (advantage, log_prob) = batch
        policy = self.actor(params, steps.inputs)
        cost = self.tariff.weight(steps) * policy.divergence(steps.inputs.reference)
        cost += self._regulariser(policy, steps, progress)
        gain = jax.vmap(clipped_surrogate)(policy.log_prob(steps.draw) - log_prob, advantage)
        return jnp.mean(steps.running * (multiplier * cost - gain))
