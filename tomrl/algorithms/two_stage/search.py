"""The first stage: KL-SAC on the buffer, with values in units of the best episode so far."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl import losses
from tomrl.algorithms.sac.actor_critic import q_values
from tomrl.algorithms.sac.batching import shared_mean
from tomrl.algorithms.two_stage.buffer import Buffer, Steps
from tomrl.algorithms.two_stage.config import Flags, Schedule, Shapes, Task
from tomrl.algorithms.two_stage.state_ratio import StateRatio
from tomrl.algorithms.two_stage.tariff import Tariff
from tomrl.evidence.mixture import outliving
from tomrl.losses.soft import departure
from tomrl.networks import Network, cosine_decay, init_mlp, scale_output
from tomrl.policies.inputs import Inputs

BEST = 10.0  # What the best episode is worth to the critics.
_LOSS_SHARE = 0.03  # A loss sets the unit only if it dwarfs every gain.
_FLOOR = 0.02  # τ's floor, as a share of its mean.
LEAST_FLOOR = 3e-4  # While λ is still 0, in the critics' units.
_FINAL_RATE = 0.15
_TRIES = 8  # To find a running episode at a step.


class SearchState(NamedTuple):
    actor: Network
    critics: Network
    unit: Array  # The reward that is 1 to the critics.


class Batch(NamedTuple):
    now: Steps
    then: Steps
    discount: Array
    noise: Array
    rise: Array  # By how much b̂ rises in the step after `then`.


class Prices(NamedTuple):
    """As they are now, not as they were when a step was stored."""

    multiplier: Array  # In the critics' units.
    classifier: Any
    survival: Array


class Search(struct.PyTreeNode):
    flags: Flags
    task: Task
    schedule: Schedule
    actor: Any
    ratio: StateRatio
    tariff: Tariff
    shapes: Shapes = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False)

    def init(self, example: Steps, actor_key: Array, key: Array) -> SearchState:
        inputs, actions = example.inputs.vector.shape[1], example.draw.shape[1]
        actor, keys = (
            init_mlp(actor_key, inputs, self.shapes.width, 2 * actions),
            jax.random.split(key),
        )
        critics = [init_mlp(each, inputs + actions, self.shapes.width, 1) for each in keys]
        return SearchState(Network.create(actor), Network.create(critics), jnp.float32(1e-20))

    def learn(
        self,
        state: SearchState,
        buffer: Buffer,
        earned: Array,
        prices: Prices,
        update: Array,
        key: Array,
    ) -> SearchState:
        """A few gradient steps. `earned` is each running episode's reward, as is λ's unit."""
        state = _rescaled(state, jnp.maximum(earned.max(), -_LOSS_SHARE * earned.min()) / BEST)
        prices = prices._replace(multiplier=prices.multiplier / state.unit)
        decay = cosine_decay(self.schedule.searched(update), _FINAL_RATE)
        running = buffer.steps.running.sum(axis=1) if self.shapes.ends else None

        def descend(step: Array, state: SearchState) -> SearchState:
            batch = self._sample(buffer, running, update, jax.random.fold_in(key, step))
            actor, critics = shared_mean(self._grads, self.mesh, (state, prices), batch)
            rates = decay * self.flags.critic_rate, self.flags.target_rate
            state = state._replace(critics=state.critics.apply_gradients(critics, *rates))
            return state._replace(actor=self._improved(state, actor, prices, decay))

        return SearchState(*jax.lax.fori_loop(0, self.shapes.search_steps, descend, state))

    def _improved(self, state: SearchState, grads: Any, prices: Prices, decay: Array) -> Network:
        flags = self.flags
        return state.actor.apply_gradients(grads, decay * flags.actor_rate, flags.average_rate)

    def _sample(self, buffer: Buffer, running: Array | None, update: Array, key: Array) -> Batch:
        """The step just written is left out: the row after it is of the episode before.

        Where episodes end, `running` counts those that have not at each step.
        """
        horizon, size = self.shapes.horizon, (self.shapes.batch_size,)
        pick_key, noise_key = jax.random.split(key)
        age, env = jax.random.uniform(pick_key, (2, *size))
        step = (update - 1 - (age * jnp.minimum(update, horizon - 1)).astype(int)) % horizon
        env = (env * self.shapes.envs).astype(int)
        if running is not None:
            counts = jnp.cumsum(running.at[update % horizon].set(0.0))
            step = jnp.minimum(jnp.searchsorted(counts, age * counts[-1], "right"), horizon - 1)
            tries = (
                env + self.shapes.envs // _TRIES * jnp.arange(_TRIES)[:, None]
            ) % self.shapes.envs
            env = tries[buffer.rows[step, tries, -1].argmax(axis=0), jnp.arange(env.size)]
        now, then = buffer.read(step, env), buffer.read((step + 1) % horizon, env)
        noise = jax.random.normal(noise_key, now.draw.shape)
        # The horizon is part of the task and the agent sees the time, so nothing lies beyond it.
        discount = jnp.minimum(self.flags.discount, self.task.discount) * (step < horizon - 1)
        later = buffer.exposure((step + 2) % horizon, env) * (step < horizon - 2)
        rise = jnp.maximum(later - then.exposure, 0.0)
        return Batch(now, then, discount * then.running, noise, rise)

    def _grads(self, learner: tuple[SearchState, Prices], batch: Batch) -> tuple[Any, Any]:
        """The soft value at s′ is both the critics' target and what the actor climbs."""
        (state, prices), flags, then = learner, self.flags, batch.then
        multiplier = prices.multiplier
        at, targets = then.inputs, state.critics.target_params
        floor = jnp.maximum(_FLOOR * multiplier / self.task.mean_gap, LEAST_FLOOR)
        temperature = jax.vmap(losses.temperature, (None, 0, None))(
            multiplier, self.tariff.weight(then), floor
        )

        def soft_value(actor: Any) -> Array:
            policy = self.actor(actor, at)
            # Where τ is slight the best answer to log r has no noise, and bunches every agent.
            policy = policy._replace(std=jax.lax.stop_gradient(policy.std))
            divergence = policy.divergence(at.reference)
            both = self._q(targets, at, policy.mean + policy.std * batch.noise)
            q = both.mean(axis=0) - flags.pessimism * jnp.abs(both[0] - both[1]) / 2
            friction = multiplier * (flags.friction + flags.look_friction * batch.rise)
            friction *= jax.vmap(departure)(divergence)
            return jax.vmap(losses.soft_value)(q, divergence, temperature) - friction

        value, pullback = jax.vjp(soft_value, state.actor.params)
        (actor,) = pullback(-then.running / value.size)
        now = batch.now
        return actor, self._critic_grads(
            lambda critics: self._q(critics, now.inputs, now.draw), value, learner, batch
        )

    def _q(self, critics: Any, at: Inputs, draw: Array) -> Array:
        return q_values(critics, at, draw, normalised=True)

    def _critic_grads(
        self, taken: Any, value: Array, learner: tuple[SearchState, Prices], batch: Batch
    ) -> Any:
        """`taken(critics)` is each one's Q of the actions taken, and `value` the soft V(s′)."""
        (state, prices), flags, then = learner, self.flags, batch.then
        logit = self.ratio.read(prices.classifier, then.states)
        logit += outliving(prices.survival[then.inputs.time.astype(jnp.int32)])
        logit = self.tariff.state_cost(jnp.clip(logit, flags.ratio_floor, flags.ratio_cap))
        penalty, reward = prices.multiplier * then.exposure * logit, batch.now.reward / state.unit
        target = jax.vmap(losses.critic_target)(reward, batch.discount, value, penalty)

        def loss(critics: Any) -> Array:
            each = jax.vmap(jax.vmap(losses.critic_loss), (0, None))(taken(critics), target)
            return jnp.mean(batch.now.running * each, axis=1).sum()

        return jax.grad(loss)(state.critics.params)


def _rescaled(state: SearchState, unit: Array) -> SearchState:
    """In the larger of the two units, with the same values in reward (PopArt)."""
    unit, critics = jnp.maximum(unit, state.unit), state.critics
    params, targets = (
        [scale_output(critic, state.unit / unit) for critic in each]
        for each in (critics.params, critics.target_params)
    )
    return SearchState(state.actor, critics._replace(params=params, target_params=targets), unit)
