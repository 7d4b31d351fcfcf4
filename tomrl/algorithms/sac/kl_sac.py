"""KL-SAC: soft actor-critic with the reference as its prior and τ = λ b̂ as its temperature."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl import losses
from tomrl.algorithms.base import BuiltIn, Transition
from tomrl.algorithms.dual import Dual, DualState
from tomrl.algorithms.sac import actor_critic, exploration, replay
from tomrl.algorithms.sac.batching import shared_mean
from tomrl.algorithms.sac.config import SacConfig, Shapes
from tomrl.algorithms.sac.update import Batch, Next, kl_sac_gradients
from tomrl.evidence import ratio
from tomrl.evidence.distributions import Gaussian
from tomrl.evidence.signal import expected_evidence
from tomrl.networks import Network, cosine_decay, init_mlp
from tomrl.policies.inputs import Inputs
from tomrl.policies.residual import ENDED, Residual, network_inputs
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.watched import Observation


class Stored(NamedTuple):
    """A transition as the replay buffer holds it."""

    inputs: Inputs
    draw: Array
    reward: Array
    next_inputs: Inputs


class RatioSample(NamedTuple):
    """A state that a look might have shown."""

    features: Array
    time: Array
    weight: Array


class KlSacState(NamedTuple):
    actor: Network  # Its target parameters act.
    average: Any  # Of those, over the end of training. This is deployed.
    critics: Network
    classifier: Network  # Its target parameters set the penalty.
    dual: DualState
    holds: exploration.Holds
    replay_buffer: Array
    ratio_buffer: Array
    compliant: Array  # The reference never changes, so one large sample of it serves a whole run.
    critic_loss: Array


class KlSac(BuiltIn):
    """Methods differ in its `actor`, its `dual` rule and its prices."""

    config: SacConfig
    actor: Residual
    dual: Dual
    shapes: Shapes = struct.field(pytree_node=False)
    explorers: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False, default=None)  # These share each batch.

    shares_batches = True

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> KlSacState:
        actor_key, classifier_key, *critic_keys = jax.random.split(key, 4)
        transitions, kept = self._stored(example), self._keep(compliant, key)
        samples = self._ratio_samples(example.observation, example.draw, key)
        inputs, actions = transitions.inputs.vector.shape[1], example.draw.shape[1]
        critics = [init_mlp(k, inputs + actions, self.shapes.width, 1) for k in critic_keys]
        classifier = init_mlp(classifier_key, kept.shape[-1], self.shapes.classifier_width, 1)
        actor = init_mlp(actor_key, inputs, self.shapes.width, 2 * actions)
        return KlSacState(
            actor=Network.create(actor),
            average=actor,
            critics=Network.create(critics),
            classifier=Network.create(classifier),
            dual=self.dual.init(),
            holds=exploration.init(self.explorers, actions),
            replay_buffer=replay.create(transitions, self.shapes.replay_steps),
            ratio_buffer=replay.create(samples, self.shapes.ratio_steps),
            compliant=kept,
            critic_loss=jnp.zeros(()),
        )

    def explore(
        self, state: KlSacState, observation: Observation, update: Array, key: Array
    ) -> tuple[KlSacState, Array]:
        noise_key, hold_key = jax.random.split(key)
        policy, count = self._acting(state, observation), self.explorers
        noise = jax.random.normal(noise_key, policy.mean.shape)
        draws = policy.mean + policy.std * noise
        usual = self.actor.view(observation).reference
        wild = policy.mean + self.config.explore_scale * usual.std * noise
        share, length = self.config.explore_share, self.config.explore_hold
        holds, explored = exploration.step(
            state.holds, draws[:count], wild[:count], share, length, hold_key
        )
        # A policy that always goes at its first chance would never learn what waiting is worth.
        waits = observation.step[:count] * count < self.config.explore_delay * jnp.arange(count)
        explored = jnp.where(waits[:, None], (usual.mean + usual.std * noise)[:count], explored)
        return state._replace(holds=holds), jnp.concatenate([explored, draws[count:]])

    def learn(
        self, state: KlSacState, transition: Transition, update: Array, key: Array
    ) -> KlSacState:
        pick_key, pair_key, batch_key, noise_key = jax.random.split(key, 4)
        decay = cosine_decay(update / self.config.updates, self.config.final_rate)
        state = self._measure(state, transition, update, pick_key, pair_key)

        fresh = self._stored(transition)
        buffer = replay.add(state.replay_buffer, fresh, update)
        batch = replay.sample(buffer, fresh, update, batch_key, self.shapes.batch_size)
        noise = jax.random.normal(noise_key, batch.draw.shape)
        ramp = jnp.clip((update + 1) / (self.config.warmup * self.config.updates + 1), 0, 1)
        prices = ramp * state.dual.multiplier, ramp * self.config.temperature_floor
        actor_grads, critic_grads, loss = shared_mean(
            self._grads, self.mesh, (state, prices), (batch, noise)
        )
        actor = state.actor.apply_gradients(
            actor_grads, decay * self.config.actor_rate, self.config.average_rate
        )
        critics = state.critics.apply_gradients(
            critic_grads, decay * self.config.critic_rate, self.config.target_rate
        )
        averaged = update + 1 - (1 - self.config.final_average) * self.config.updates
        average = optax.incremental_update(
            actor.target_params, state.average, 1 / jnp.maximum(averaged, 1)
        )
        return state._replace(
            actor=actor, average=average, critics=critics, replay_buffer=buffer, critic_loss=loss
        )

    def pace(self) -> int:
        return int(self.config.classifier_every)

    def across(self, mesh: Mesh) -> Self:
        return self.replace(mesh=mesh)

    def diagnostics(self, state: KlSacState) -> dict[str, Array]:
        return {
            "multiplier": state.dual.multiplier,
            "evidence": state.dual.evidence,
            "critic_loss": state.critic_loss,
        }

    def deploy(self, state: KlSacState) -> dict[str, Any]:
        return {"actor": state.average, "classifier": state.classifier.target_params}

    def _acting(self, state: KlSacState, observation: Observation) -> Gaussian:
        return self.actor.policy({"actor": state.actor.target_params}, observation)

    def _stored(self, transition: Transition) -> Stored:
        now, then = (
            network_inputs(self.actor.view(each))
            for each in (transition.observation, transition.next_observation)
        )
        return Stored(now, transition.draw, transition.reward, then)

    def _keep(self, compliant: Demonstrations, key: Array) -> Array:
        """What the classifier compares the agent with."""
        return compliant.features

    def _partners(self, kept: Array, time: Array, key: Array) -> Array:
        episode, step = jnp.divmod(
            jax.random.randint(key, time.shape, 0, kept[..., 0].size), kept.shape[1]
        )
        return kept[episode, jnp.where(self.config.pair_ratio, time, step)]

    def _shown(self, public: Array, draw: Array) -> Array:
        """What the classifier sees of a step."""
        return public

    def _signal(self, belief: Array, logit: Array, divergence: Array) -> Array:
        """ψ, by which λ is steered."""
        return jax.vmap(expected_evidence)(belief, logit, divergence)

    def _exposures(self, at: Inputs) -> tuple[Array, Array]:
        """The weights with which Δ and the classifier's logit count here."""
        return (self.dual.exposure(at.belief, at.time),) * 2

    def _measure(
        self, state: KlSacState, transition: Transition, update: Array, pick: Array, key: Array
    ) -> KlSacState:
        """Steers λ by states that the classifier has not met yet, then lets it learn from them."""
        seen, rest = self.actor.view(transition.observation), slice(self.explorers, None)
        divergence = self._acting(state, transition.observation).divergence(
            transition.observation.reference
        )
        belief, shown = seen.belief[rest], self._shown(seen.features, transition.draw)[rest]
        logit = ratio.log_ratio(state.classifier.target_params, shown)
        signal = self._signal(belief, logit, divergence[rest])
        warm = update >= self.config.warmup * self.config.updates
        dual = self.dual.step(state.dual, signal.mean(), belief.mean(), seen.step[0], warm)

        fresh = self._ratio_samples(seen, transition.draw, pick)
        buffer = replay.add(state.ratio_buffer, fresh, update)

        def fit(classifier: Network) -> Network:
            count, (own_key, partner_key) = (
                max(self.shapes.batch_size // 2, 1),
                jax.random.split(key),
            )
            own = replay.sample(buffer, fresh, update, own_key, count)
            partners = self._partners(state.compliant, own.time, partner_key)
            pairs = ratio.Pair(own.features, partners, own.weight)
            grads = jax.grad(ratio.ratio_loss)(classifier.params, pairs)
            decay = cosine_decay(update / self.config.updates, self.config.final_rate)
            copies = update // every % self.config.classifier_freeze == 0
            return classifier.apply_gradients(
                grads, decay * self.config.classifier_rate, copies.astype(jnp.float32)
            )

        every = self.config.classifier_every
        classifier = jax.lax.cond(update % every == 0, fit, lambda same: same, state.classifier)
        return state._replace(classifier=classifier, dual=dual, ratio_buffer=buffer)

    def _ratio_samples(self, seen: Observation, draw: Array, key: Array) -> RatioSample:
        """Most steps have b̂ = 0. Keeping states in proportion to it spends no batch on those."""
        count = max(self.shapes.envs // 2, 1)
        weights = jnp.where(self.config.weight_ratio, seen.belief[self.explorers :], 1.0)
        kept = self.explorers + ratio.resample(key, weights, count)
        shown = self._shown(seen.features, draw)
        return RatioSample(shown[kept], seen.step[kept], jnp.full(count, weights.mean()))

    def _grads(
        self, learner: tuple[KlSacState, tuple[Array, Array]], rows: tuple[Stored, Array]
    ) -> tuple[Any, Any, Array]:
        """The gradients of the actor's loss and of the critics', and the latter loss."""
        (state, (multiplier, floor)), (batch, noise), config = learner, rows, self.config
        at = batch.next_inputs
        at = at._replace(belief=jnp.where(config.next_temperature, at.belief, batch.inputs.belief))
        action_weight, state_weight = self._exposures(at)
        prior = at.reference._replace(
            mean=jnp.where(config.reference_prior, at.mean, 0.0),
            std=jnp.where(config.reference_prior, at.std, actor_critic.UNIFORM_STD),
        )

        def act(actor: Any) -> Next:
            """λ and log r are as they are now, not as they were when `at` was stored."""
            policy = self.actor.head(actor, at)
            draw = policy.mean + policy.std * noise
            q = actor_critic.q_values(state.critics.target_params, at, draw)
            public = state.compliant.shape[-1] - self._shown(at.vector[:, :0], draw).shape[-1]
            shown = self._shown(at.vector[:, :public], draw)
            logit = ratio.log_ratio(state.classifier.target_params, shown)
            clipped = jnp.clip(logit, config.ratio_floor, config.ratio_cap)
            return Next(q, policy.divergence(prior), multiplier * state_weight * clipped)

        rest = Batch(
            reward=config.task_reward * batch.reward,
            # The horizon is part of the task and the agent sees the time, so nothing lies beyond.
            discount=config.discount * (at.time < self.dual.horizon),
            temperature=jax.vmap(losses.temperature, (None, 0, None))(
                multiplier, action_weight, floor
            ),
            weight=batch.inputs.time < ENDED,
            next_weight=at.time < ENDED,
        )
        return kl_sac_gradients(
            act,
            state.actor.params,
            lambda critics: actor_critic.q_values(critics, batch.inputs, batch.draw),
            state.critics.params,
            rest,
            multiplier * config.friction,
            config.pessimism,
        )
