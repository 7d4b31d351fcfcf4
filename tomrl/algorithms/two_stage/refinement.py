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

from tomrl.algorithms.sac.batching import shared_mean
from tomrl.algorithms.two_stage.buffer import Buffer, Steps
from tomrl.algorithms.two_stage.config import Flags, Schedule, Shapes, Task, brevity
from tomrl.algorithms.two_stage.pricing import Price
from tomrl.algorithms.two_stage.state_ratio import StateRatio
from tomrl.algorithms.two_stage.tariff import Tariff
from tomrl.evidence.distributions import Categorical
from tomrl.evidence.mixture import among_running, mixed_log_ratio, outliving
from tomrl.evidence.signal import expected_evidence
from tomrl.losses.policy_gradient import clipped_surrogate
from tomrl.losses.soft import departure
from tomrl.networks import Network, apply_mlp, cosine_decay, init_mlp, scale_output

_MINIBATCHES = 32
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


class Values(NamedTuple):
    """The score and the nats still to come, each in units of its own running size."""

    network: Network
    unit: Array
    actor_rate: Array


class Costs(NamedTuple):
    """What evidence costs in this round."""

    price: Price
    classifier: Any
    survival: Array
    far: Array  # What counting the far looks shows of log r, as `[step, env]`.
    allowed: Array  # The nats that one more look adds to what the budget allows.


class Targets(NamedTuple):
    advantage: Array
    log_prob: Array
    values: Array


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
        flags, progress = self.flags, self.schedule.refined(update)
        targets = self._targets(actor.params, values, buffer, costs, progress)
        running = buffer.steps.running > 0
        values = _rescaled(
            values, jnp.sqrt(jnp.mean(targets.values**2, (0, 1), where=running[..., None])) + 1e-20
        )
        advantage = over_companions(targets.advantage, running, self.shapes.companions)
        spread = advantage.std(where=running) + 1e-20
        advantage = (advantage - advantage.mean(where=running)) / spread
        targets = Targets(advantage, targets.log_prob, targets.values / values.unit)
        actor_rate = values.actor_rate * (progress > _VALUE_WARMUP)
        value_rate = flags.critic_rate * cosine_decay(progress, 0.2)
        envs = max(self.shapes.envs // _MINIBATCHES, 1)
        devices = self.mesh.size if self.mesh else 1
        size, count = self.shapes.horizon * envs, self.shapes.envs // envs
        rounds = _AVERAGED * self.schedule.refine_updates / self.shapes.horizon
        follow = 1 / (count * jnp.maximum(rounds, 3.0))

        def descend(index: Array, networks: tuple[Network, Network]) -> tuple[Network, Network]:
            def cut(whole: Array) -> Array:
                part = jax.lax.dynamic_slice_in_dim(whole, index * envs, envs, axis=1)
                shape = whole.shape[2:]
                return jnp.resize(part.reshape(size, *shape), (size + -size % devices, *shape))

            batch = buffer.unpack(cut(buffer.rows)), jax.tree.map(cut, targets)
            learner = [each.params for each in networks], costs.price.multiplier / spread, progress
            grads = shared_mean(self._grads, self.mesh, learner, batch)
            return (
                networks[0].apply_gradients(grads[0], actor_rate, follow),
                networks[1].apply_gradients(grads[1], value_rate, 1.0),
            )

        moved, network = jax.lax.fori_loop(0, count, descend, (actor, values.network))
        some = buffer.unpack(buffer.rows[:, :envs])
        old, new = (self.actor(each.params, some.inputs) for each in (actor, moved))
        distance = jnp.sum(some.running * old.divergence(new), axis=0).mean()
        rate = self._next_rate(values.actor_rate, distance, costs.price, progress)
        return moved, Values(network, values.unit, rate)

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

    def _targets(
        self, actor: Any, values: Values, buffer: Buffer, costs: Costs, progress: Array
    ) -> Targets:
        """Generalised advantages and λ-returns, from the last step back to the first."""
        ahead = _ADVANTAGE_GAPS + brevity(self.shapes.horizon) * (_BRIEF_GAPS - _ADVANTAGE_GAPS)
        near, far = (1 - 1 / (1 + gaps * self.task.mean_gap) for gaps in (ahead, _VALUE_GAPS))
        far = jnp.where(progress > _VALUE_WARMUP, far, 1.0)

        press = self.flags.refine_press * jnp.clip((_RELEASED - progress) / _RELEASING, 0.0, 1.0)
        share = costs.price.share ** (1 - press)

        def back(later: tuple[Array, ...], now: Any) -> tuple[tuple[Array, ...], Targets]:
            steps = buffer.unpack(now[0])
            policy = self.actor(actor, steps.inputs)
            logit = self._state_cost(costs._replace(far=now[1]), steps, share)
            log_prob, divergence = (
                policy.log_prob(steps.draw),
                policy.divergence(steps.inputs.reference),
            )
            cost = jax.vmap(expected_evidence)(
                self.tariff.weight(steps), self.tariff.state_cost(logit), divergence
            )
            value = apply_mlp(values.network.params, steps.inputs.vector) * values.unit
            value *= steps.running[:, None]
            error = jnp.stack([steps.score, cost], axis=-1) + later[0] - value
            advantage, surplus = error + near * later[1], error + far * later[2]
            priced = advantage[:, 0] - costs.price.multiplier * advantage[:, 1]
            return (value, advantage, surplus), Targets(priced, log_prob, value + surplus)

        end: tuple[Array, ...] = (jnp.zeros((self.shapes.envs, 2)),) * 3
        return jax.lax.scan(back, end, (buffer.rows, costs.far), reverse=True)[1]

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

    def _grads(self, learner: tuple[Any, Array, Array], batch: tuple[Steps, Targets]) -> Any:
        (params, multiplier, progress), (steps, targets) = learner, batch

        def loss(params: Any) -> Array:
            policy = self.actor(params[0], steps.inputs)
            log_prob = policy.log_prob(steps.draw)
            cost = self.tariff.weight(steps) * policy.divergence(steps.inputs.reference)
            cost += self._regulariser(policy, steps, progress)
            gain = jax.vmap(clipped_surrogate)(log_prob - targets.log_prob, targets.advantage)
            errors = apply_mlp(params[1], steps.inputs.vector) - targets.values
            return jnp.mean(
                steps.running * (multiplier * cost - gain + jnp.mean(errors**2, axis=-1))
            )

        return jax.grad(loss)(params)


def over_companions(advantage: Array, running: Array, companions: int) -> Array:
    """Less the mean of the others that had the same looks, which takes the luck of those out."""
    own, counts = (x.reshape(len(x), companions, -1) for x in (advantage * running, 1.0 * running))
    others, count = (x.sum(axis=1, keepdims=True) - x for x in (own, counts))
    return (own - others / jnp.maximum(count, 1)).reshape(advantage.shape)


def _rescaled(values: Values, size: Array) -> Values:
    """With units that move towards `size`, and the same values (PopArt)."""
    unit = jnp.where(values.unit > 0, values.unit + 0.1 * (size - values.unit), size)
    params = scale_output(values.network.params, values.unit / unit)
    return values._replace(network=values.network._replace(params=params), unit=unit)
