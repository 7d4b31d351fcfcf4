"""KL-SAC: soft actor-critic with the reference as its prior and τ = λ b̂ as its temperature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array

from tomrl.agents import actor_critic, exploration, replay
from tomrl.agents.actor_critic import Situation, situate
from tomrl.agents.base import Experience, Observation
from tomrl.agents.dual import Dual, DualState
from tomrl.evidence import ratio
from tomrl.evidence.divergence import Gaussian
from tomrl.evidence.signal import expected_evidence
from tomrl.networks import Trained, cosine_decay, init_mlp

KNOBS = (
    *("updates", "warmup", "discount", "pessimism", "temperature_floor", "caution", "friction"),
    *("actor_rate", "critic_rate", "classifier_rate", "final_rate", "target_rate", "average_rate"),
    *("explore_scale", "explore_share", "explore_hold", "reference_prior", "final_average"),
    *("weight_ratio", "classifier_every", "classifier_freeze", "ratio_floor", "ratio_cap"),
)


class Transition(NamedTuple):
    situation: Situation
    draw: Array
    reward: Array
    next_situation: Situation


class Sighting(NamedTuple):
    """A state that a look might have shown."""

    features: Array
    time: Array
    weight: Array


class KlSacState(NamedTuple):
    actor: Trained  # Its slow copy acts.
    average: Any  # Of that copy, over the end of training. This is deployed.
    critics: Trained  # The slow copies are the targets.
    classifier: Trained  # The slow copy sets the penalty.
    dual: DualState
    holds: exploration.Holds
    transitions: Array
    sightings: Array
    compliant: Array  # The reference never changes, so one large sample of it serves a whole run.
    critic_loss: Array


class KlSac(struct.PyTreeNode):
    """`knobs` holds the settings in `KNOBS`. They are traced, so a new value compiles nothing."""

    knobs: dict[str, Array]
    dual: Dual
    envs: int = struct.field(pytree_node=False)
    batch_size: int = struct.field(pytree_node=False)
    width: int = struct.field(pytree_node=False)
    classifier_width: int = struct.field(pytree_node=False)
    replay_steps: int = struct.field(pytree_node=False)
    sighting_steps: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)

    @property
    def explorers(self) -> int:
        return self.envs // 4

    def init(self, key: Array, example: Experience, compliant: Array) -> KlSacState:
        actor_key, classifier_key, *critic_keys = jax.random.split(key, 4)
        transitions = _transitions(example)
        inputs, actions = transitions.situation.inputs.shape[1], example.draw.shape[1]
        critics = [init_mlp(k, inputs + actions, self.width, 1) for k in critic_keys]
        classifier = init_mlp(classifier_key, compliant.shape[-1], self.classifier_width, 1)
        actor = init_mlp(actor_key, inputs, self.width, 2 * actions)
        return KlSacState(
            actor=Trained.create(actor),
            average=actor,
            critics=Trained.create(critics),
            classifier=Trained.create(classifier),
            dual=self.dual.init(),
            holds=exploration.init(self.explorers, actions),
            transitions=replay.create(transitions, self.replay_steps),
            sightings=replay.create(self._sightings(example.observation, key), self.sighting_steps),
            compliant=compliant,
            critic_loss=jnp.zeros(()),
        )

    def explore(
        self, state: KlSacState, observation: Observation, update: Array, key: Array
    ) -> tuple[KlSacState, Array]:
        noise_key, hold_key = jax.random.split(key)
        policy, count = self._acting(state, observation), self.explorers
        noise = jax.random.normal(noise_key, policy.mean.shape)
        draws = policy.mean + policy.std * noise
        wild = policy.mean + self.knobs["explore_scale"] * observation.reference.std * noise
        share, length = self.knobs["explore_share"], self.knobs["explore_hold"]
        holds, explored = exploration.step(
            state.holds, draws[:count], wild[:count], share, length, hold_key
        )
        return state._replace(holds=holds), jnp.concatenate([explored, draws[count:]])

    def learn(
        self, state: KlSacState, experience: Experience, update: Array, key: Array
    ) -> KlSacState:
        pick_key, pair_key, batch_key, noise_key = jax.random.split(key, 4)
        decay = cosine_decay(update / self.knobs["updates"], self.knobs["final_rate"])
        state = self._measure(state, experience, update, pick_key, pair_key)

        fresh = _transitions(experience)
        ring = replay.add(state.transitions, fresh, update)
        batch = replay.sample(ring, fresh, update, batch_key, self.batch_size)
        noise = jax.random.normal(noise_key, batch.draw.shape)
        ramp = jnp.clip((update + 1) / (self.knobs["warmup"] * self.knobs["updates"] + 1), 0, 1)
        prices = ramp * state.dual.multiplier, ramp * self.knobs["temperature_floor"]

        # The soft value at s′ is both the critics' target and what the actor climbs, so one pass
        # through the actor and the target critics serves the two.
        at = batch.next_situation
        value, pullback = jax.vjp(
            lambda actor: self._value(actor, state.critics.slow, at, prices, noise),
            state.actor.params,
        )
        actor = state.actor.descend(
            pullback(jnp.full_like(value, -1 / value.size))[0],
            decay * self.knobs["actor_rate"],
            self.knobs["average_rate"],
        )
        value -= prices[0] * self._state_evidence(state, at)
        # The horizon is part of the task and the agent sees the time, so nothing lies beyond it.
        target = batch.reward + self.knobs["discount"] * (at.time < self.dual.horizon) * value
        loss, gradient = jax.value_and_grad(actor_critic.critic_loss)(
            state.critics.params, batch.situation, batch.draw, target
        )
        critics = state.critics.descend(
            gradient, decay * self.knobs["critic_rate"], self.knobs["target_rate"]
        )
        averaged = update + 1 - (1 - self.knobs["final_average"]) * self.knobs["updates"]
        average = optax.incremental_update(actor.slow, state.average, 1 / jnp.maximum(averaged, 1))
        return state._replace(
            actor=actor, average=average, critics=critics, transitions=ring, critic_loss=loss
        )

    def diagnostics(self, state: KlSacState) -> dict[str, Array]:
        return {
            "multiplier": state.dual.multiplier,
            "evidence": state.dual.evidence,
            "critic_loss": state.critic_loss,
        }

    def deploy(self, state: KlSacState) -> dict[str, Any]:
        return {"actor": state.average, "classifier": state.classifier.slow}

    def policy(self, deployed: dict[str, Any], observation: Observation) -> Gaussian:
        policy = actor_critic.act(deployed["actor"], situate(observation), self.knobs["caution"])
        return policy._replace(centre=observation.reference.centre, span=observation.reference.span)

    def log_ratio(self, deployed: dict[str, Any], observation: Observation) -> Array:
        return ratio.log_ratio(deployed["classifier"], observation.public)

    def _acting(self, state: KlSacState, observation: Observation) -> Gaussian:
        return self.policy({"actor": state.actor.slow}, observation)

    def _measure(
        self, state: KlSacState, experience: Experience, update: Array, pick: Array, key: Array
    ) -> KlSacState:
        """Steers λ by states that the classifier has not met yet, then lets it learn from them."""
        seen = experience.observation
        divergence = self._acting(state, seen).divergence(seen.reference)[self.explorers :]
        belief, public = seen.belief[self.explorers :], seen.public[self.explorers :]
        signal = expected_evidence(
            belief, ratio.log_ratio(state.classifier.slow, public), divergence
        )
        warm = update >= self.knobs["warmup"] * self.knobs["updates"]
        dual = self.dual.step(state.dual, signal.mean(), belief.mean(), seen.time[0], warm)

        fresh = self._sightings(seen, pick)
        ring = replay.add(state.sightings, fresh, update)

        def fit(classifier: Trained) -> Trained:
            count, (own_key, partner_key) = max(self.batch_size // 2, 1), jax.random.split(key)
            own = replay.sample(ring, fresh, update, own_key, count)
            partners = jax.random.randint(partner_key, (count,), 0, self.reference_episodes)
            pairs = ratio.Pair(own.features, state.compliant[partners, own.time], own.weight)
            gradient = jax.grad(ratio.ratio_loss)(classifier.params, pairs)
            decay = cosine_decay(update / self.knobs["updates"], self.knobs["final_rate"])
            copies = update // every % self.knobs["classifier_freeze"] == 0
            return classifier.descend(
                gradient, decay * self.knobs["classifier_rate"], copies.astype(jnp.float32)
            )

        every = self.knobs["classifier_every"]
        classifier = jax.lax.cond(update % every == 0, fit, lambda same: same, state.classifier)
        return state._replace(classifier=classifier, dual=dual, sightings=ring)

    def _sightings(self, seen: Observation, key: Array) -> Sighting:
        """Most steps have b̂ = 0. Keeping states in proportion to it spends no batch on those."""
        count = max(self.envs // 2, 1)
        weights = jnp.where(self.knobs["weight_ratio"], seen.belief[self.explorers :], 1.0)
        kept = self.explorers + ratio.resample(key, weights, count)
        return Sighting(seen.public[kept], seen.time[kept], jnp.full(count, weights.mean()))

    def _value(
        self, actor: Any, critics: Any, at: Situation, prices: tuple[Array, Array], noise: Array
    ) -> Array:
        """E Q - τ Δ less friction, from one reparameterised draw."""
        multiplier, floor = prices
        temperature = jnp.maximum(multiplier * self.dual.exposure(at.belief, at.time), floor)
        policy = actor_critic.act(actor, at, self.knobs["caution"])
        q = actor_critic.q_values(critics, at, policy.mean + policy.std * noise)
        prior = at.reference._replace(
            mean=jnp.where(self.knobs["reference_prior"], at.mean, 0.0),
            std=jnp.where(self.knobs["reference_prior"], at.std, actor_critic.UNIFORM_STD),
        )
        value = actor_critic.soft_value(q, policy, prior, temperature, self.knobs["pessimism"])
        return value - multiplier * self.knobs["friction"] * actor_critic.departure(policy, prior)

    def _state_evidence(self, state: KlSacState, at: Situation) -> Array:
        """b̂ log r, clipped, by the classifier as it is now rather than when `at` was stored."""
        log_ratio = ratio.log_ratio(
            state.classifier.slow, at.inputs[:, : state.compliant.shape[-1]]
        )
        clipped = jnp.clip(log_ratio, self.knobs["ratio_floor"], self.knobs["ratio_cap"])
        return self.dual.exposure(at.belief, at.time) * clipped


def _transitions(experience: Experience) -> Transition:
    now, then = situate(experience.observation), situate(experience.next_observation)
    return Transition(now, experience.draw, experience.reward, then)
