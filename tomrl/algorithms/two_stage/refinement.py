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

from tomrl.algorithms.sac.actor_critic import Inputs, ResidualActor
from tomrl.algorithms.sac.batching import shared_mean
from tomrl.algorithms.two_stage import state_ratio
from tomrl.algorithms.two_stage.buffer import Buffer, Steps
from tomrl.algorithms.two_stage.config import Flags, Schedule, Shapes, Task
from tomrl.algorithms.two_stage.pricing import Price
from tomrl.evidence.distributions import Gaussian
from tomrl.evidence.mixture import mixed_log_ratio
from tomrl.evidence.signal import expected_evidence
from tomrl.losses.policy_gradient import clipped_surrogate
from tomrl.losses.soft import departure
from tomrl.networks import Network, apply_mlp, cosine_decay, init_mlp, scale_output

_MINIBATCHES = 32
_AVERAGE_RATE = 0.01  # The deployed actor is a mean over the last three rounds or so.
_VALUE_WARMUP = 0.04  # Share of the stage in which only the values learn.
_FIRST_RATE, _TOP_RATE = 0.03, 1.5  # Shares of `actor_rate`.
_FLOOR_FALL = 0.1
_SLIGHT = 0.1  # Friction lets go of shifts of more deviations than this.
_LEAST_LOG_RATIO = -5.0
_ADVANTAGE_GAPS, _VALUE_GAPS = 0.75, 3.0  # How far each looks ahead before it trusts the values.


class Values(NamedTuple):
    """The score and the nats still to come, each in units of its own running size."""

    network: Network
    unit: Array
    actor_rate: Array


class Targets(NamedTuple):
    advantage: Array
    log_prob: Array
    values: Array


class Refinement(struct.PyTreeNode):
    flags: Flags
    task: Task
    schedule: Schedule
    shapes: Shapes = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False)

    def init(self, inputs: int, key: Array) -> Values:
        network = Network.create(init_mlp(key, inputs, self.shapes.width, 2))
        return Values(network, jnp.zeros(2), _FIRST_RATE * self.flags.actor_rate)

    def learn(
        self,
        actor: Network,
        values: Values,
        buffer: Buffer,
        classifier: Any,
        price: Price,
        update: Array,
    ) -> tuple[Network, Values]:
        """One pass over the `buffer`, whose episodes the `actor` flew."""
        flags, progress = self.flags, self.schedule.refined(update)
        targets = self._targets(actor.params, values, buffer, classifier, price, progress)
        values = _rescaled(values, jnp.sqrt(jnp.mean(targets.values**2, axis=(0, 1))) + 1e-20)
        spread = targets.advantage.std() + 1e-20
        advantage = (targets.advantage - targets.advantage.mean()) / spread
        targets = Targets(advantage, targets.log_prob, targets.values / values.unit)
        actor_rate = values.actor_rate * (progress > _VALUE_WARMUP)
        value_rate = flags.critic_rate * cosine_decay(progress, 0.2)
        envs = max(self.shapes.envs // _MINIBATCHES, 1)
        devices = self.mesh.size if self.mesh else 1
        size = self.shapes.horizon * envs

        def descend(index: Array, networks: tuple[Network, Network]) -> tuple[Network, Network]:
            def cut(whole: Array) -> Array:
                part = jax.lax.dynamic_slice_in_dim(whole, index * envs, envs, axis=1)
                shape = whole.shape[2:]
                return jnp.resize(part.reshape(size, *shape), (size + -size % devices, *shape))

            batch = buffer.unpack(cut(buffer.rows)), jax.tree.map(cut, targets)
            learner = [each.params for each in networks], price.multiplier / spread, progress
            grads = shared_mean(self._grads, self.mesh, learner, batch)
            return (
                networks[0].apply_gradients(grads[0], actor_rate, _AVERAGE_RATE),
                networks[1].apply_gradients(grads[1], value_rate, 1.0),
            )

        count = self.shapes.envs // envs
        moved, network = jax.lax.fori_loop(0, count, descend, (actor, values.network))
        at = buffer.unpack(buffer.rows[:, :envs]).inputs
        rate = self._next_rate(values.actor_rate, actor.params, moved.params, at, progress)
        return moved, Values(network, values.unit, rate)

    def _next_rate(self, rate: Array, old: Any, new: Any, at: Inputs, progress: Array) -> Array:
        """The rate at which a round would move the policy by `refine_step` nats an episode. A
        slight bias adds up, so a long episode can bear less change at each of its steps."""
        flags, actor = self.flags, ResidualActor(self.flags.caution)
        moved = actor(old, at).divergence(actor(new, at)).sum(axis=0).mean()
        decay = cosine_decay(progress, flags.final_rate)
        factor = jnp.clip(jnp.sqrt(decay * flags.refine_step / jnp.maximum(moved, 1e-12)), 0.5, 1.3)
        following = jnp.minimum(rate * factor, decay * _TOP_RATE * flags.actor_rate)
        return jnp.where(progress > _VALUE_WARMUP, following, rate)

    def _regulariser(self, policy: Gaussian, steps: Steps, progress: Array) -> Array:
        """Nats that steady the actor where no look does. The values leave them out, so that they
        do not count against a plan that takes many unwatched steps."""
        flags, reference, gap = self.flags, steps.inputs.reference, self.task.mean_gap
        divergence = policy.divergence(reference)
        floor = jnp.maximum(flags.refine_floor * _FLOOR_FALL**progress / gap - steps.exposure, 0.0)
        friction = flags.refine_friction * jnp.minimum(jax.vmap(departure)(divergence), _SLIGHT)
        return floor * divergence + friction / gap

    def _targets(
        self,
        actor: Any,
        values: Values,
        buffer: Buffer,
        classifier: Any,
        price: Price,
        progress: Array,
    ) -> Targets:
        """Generalised advantages and λ-returns, from the last step back to the first."""
        near, far = (
            1 - 1 / (1 + gaps * self.task.mean_gap) for gaps in (_ADVANTAGE_GAPS, _VALUE_GAPS)
        )
        far = jnp.where(progress > _VALUE_WARMUP, far, 1.0)

        def back(later: tuple[Array, ...], rows: Array) -> tuple[tuple[Array, ...], Targets]:
            steps = buffer.unpack(rows)
            states = state_ratio.States(steps.inputs.vector, steps.surprise)
            logit = mixed_log_ratio(state_ratio.log_ratio(classifier, states), price.share)
            policy = ResidualActor(self.flags.caution)(actor, steps.inputs)
            log_prob, divergence = (
                policy.log_prob(steps.draw),
                policy.divergence(steps.inputs.reference),
            )
            cost = jax.vmap(expected_evidence)(
                steps.exposure, jnp.maximum(logit, _LEAST_LOG_RATIO), divergence
            )
            value = apply_mlp(values.network.params, steps.inputs.vector) * values.unit
            error = jnp.stack([steps.score, cost], axis=-1) + later[0] - value
            advantage, surplus = error + near * later[1], error + far * later[2]
            priced = advantage[:, 0] - price.multiplier * advantage[:, 1]
            return (value, advantage, surplus), Targets(priced, log_prob, value + surplus)

        end: tuple[Array, ...] = (jnp.zeros((self.shapes.envs, 2)),) * 3
        return jax.lax.scan(back, end, buffer.rows, reverse=True)[1]

    def _grads(self, learner: tuple[Any, Array, Array], batch: tuple[Steps, Targets]) -> Any:
        (params, multiplier, progress), (steps, targets) = learner, batch

        def loss(params: Any) -> Array:
            policy = ResidualActor(self.flags.caution)(params[0], steps.inputs)
            log_prob = policy.log_prob(steps.draw)
            cost = steps.exposure * policy.divergence(steps.inputs.reference)
            cost += self._regulariser(policy, steps, progress)
            gain = jax.vmap(clipped_surrogate)(log_prob - targets.log_prob, targets.advantage)
            errors = apply_mlp(params[1], steps.inputs.vector) - targets.values
            return jnp.mean(multiplier * cost - gain) + jnp.mean(errors**2)

        return jax.grad(loss)(params)


def _rescaled(values: Values, size: Array) -> Values:
    """With units that move towards `size`, and the same values (PopArt)."""
    unit = jnp.where(values.unit > 0, values.unit + 0.1 * (size - values.unit), size)
    params = scale_output(values.network.params, values.unit / unit)
    return values._replace(network=values.network._replace(params=params), unit=unit)
