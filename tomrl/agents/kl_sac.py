"""KL-SAC: soft actor-critic with the reference as its prior and τ = λ b̂ as its temperature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl.agents import actor_critic, exploration, replay
from tomrl.agents.actor_critic import Situation, situate
from tomrl.agents.base import Demonstrations, Experience, Observation
from tomrl.agents.batching import shared_mean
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
    *("blind", "shield", "shield_radius", "task_reward", "dense_demonstrations"),
    *("pair_ratio", "next_temperature", "explore_delay"),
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
    look_rate: Array  # Looks a step, on average: all that a blind agent knows of them.
    envs: int = struct.field(pytree_node=False)
    batch_size: int = struct.field(pytree_node=False)
    width: int = struct.field(pytree_node=False)
    classifier_width: int = struct.field(pytree_node=False)
    replay_steps: int = struct.field(pytree_node=False)
    sighting_steps: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False, default=None)  # These share each batch.

    @property
    def explorers(self) -> int:
        return self.envs // 4

    def init(self, key: Array, example: Experience, compliant: Demonstrations) -> KlSacState:
        actor_key, classifier_key, *critic_keys = jax.random.split(key, 4)
        transitions, kept = self._transitions(example), self._keep(compliant, key)
        sightings = self._sightings(example.observation, example.draw, key)
        inputs, actions = transitions.situation.inputs.shape[1], example.draw.shape[1]
        critics = [init_mlp(k, inputs + actions, self.width, 1) for k in critic_keys]
        classifier = init_mlp(classifier_key, kept.shape[-1], self.classifier_width, 1)
        actor = init_mlp(actor_key, inputs, self.width, 2 * actions)
        return KlSacState(
            actor=Trained.create(actor),
            average=actor,
            critics=Trained.create(critics),
            classifier=Trained.create(classifier),
            dual=self.dual.init(),
            holds=exploration.init(self.explorers, actions),
            transitions=replay.create(transitions, self.replay_steps),
            sightings=replay.create(sightings, self.sighting_steps),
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
        usual = self._view(observation).reference
        wild = policy.mean + self.knobs["explore_scale"] * usual.std * noise
        share, length = self.knobs["explore_share"], self.knobs["explore_hold"]
        holds, explored = exploration.step(
            state.holds, draws[:count], wild[:count], share, length, hold_key
        )
        # A policy that always goes at its first chance would never learn what waiting is worth.
        waits = observation.time[:count] * count < self.knobs["explore_delay"] * jnp.arange(count)
        explored = jnp.where(waits[:, None], (usual.mean + usual.std * noise)[:count], explored)
        return state._replace(holds=holds), jnp.concatenate([explored, draws[count:]])

    def learn(
        self, state: KlSacState, experience: Experience, update: Array, key: Array
    ) -> KlSacState:
        pick_key, pair_key, batch_key, noise_key = jax.random.split(key, 4)
        decay = cosine_decay(update / self.knobs["updates"], self.knobs["final_rate"])
        state = self._measure(state, experience, update, pick_key, pair_key)

        fresh = self._transitions(experience)
        ring = replay.add(state.transitions, fresh, update)
        batch = replay.sample(ring, fresh, update, batch_key, self.batch_size)
        noise = jax.random.normal(noise_key, batch.draw.shape)
        ramp = jnp.clip((update + 1) / (self.knobs["warmup"] * self.knobs["updates"] + 1), 0, 1)
        dials = ramp * state.dual.multiplier, ramp * self.knobs["temperature_floor"]
        actor_slope, critic_slope, loss = shared_mean(
            self._slopes, self.mesh, (state, dials), (batch, noise)
        )
        actor = state.actor.descend(
            actor_slope, decay * self.knobs["actor_rate"], self.knobs["average_rate"]
        )
        critics = state.critics.descend(
            critic_slope, decay * self.knobs["critic_rate"], self.knobs["target_rate"]
        )
        averaged = update + 1 - (1 - self.knobs["final_average"]) * self.knobs["updates"]
        average = optax.incremental_update(actor.slow, state.average, 1 / jnp.maximum(averaged, 1))
        return state._replace(
            actor=actor, average=average, critics=critics, transitions=ring, critic_loss=loss
        )

    def remember(self, state: KlSacState, steps: Experience, count: Array) -> KlSacState:
        """Makes the first `count` of these `steps` one environment's share of the replay."""
        ring = replay.implant(state.transitions, self._transitions(steps), count)
        return state._replace(transitions=ring)

    def diagnostics(self, state: KlSacState) -> dict[str, Array]:
        return {
            "multiplier": state.dual.multiplier,
            "evidence": state.dual.evidence,
            "critic_loss": state.critic_loss,
        }

    def deploy(self, state: KlSacState) -> dict[str, Any]:
        return {"actor": state.average, "classifier": state.classifier.slow}

    def policy(self, deployed: dict[str, Any], observation: Observation) -> Gaussian:
        policy = self._act(deployed["actor"], situate(self._view(observation)))
        return policy._replace(centre=observation.reference.centre, span=observation.reference.span)

    def log_ratio(self, deployed: dict[str, Any], observation: Observation) -> Array:
        return ratio.log_ratio(deployed["classifier"], observation.public)

    def _view(self, observation: Observation) -> Observation:
        """The observation less what this learner may not know."""
        outlook = jnp.where(self.knobs["blind"], self.look_rate, observation.outlook)
        return observation._replace(outlook=outlook)

    def _act(self, actor: Any, at: Situation) -> Gaussian:
        policy = actor_critic.act(actor, at, self.knobs["caution"])
        closed = at.belief >= self.knobs["shield"]
        return actor_critic.shield(policy, at.reference, closed, self.knobs["shield_radius"])

    def _acting(self, state: KlSacState, observation: Observation) -> Gaussian:
        return self.policy({"actor": state.actor.slow}, observation)

    def _transitions(self, experience: Experience) -> Transition:
        now, then = (
            situate(self._view(each))
            for each in (experience.observation, experience.next_observation)
        )
        return Transition(now, experience.draw, experience.reward, then)

    def _keep(self, compliant: Demonstrations, key: Array) -> Array:
        """What the classifier compares the agent with."""
        return compliant.features

    def _partners(self, kept: Array, time: Array, key: Array) -> Array:
        episode, step = jnp.divmod(
            jax.random.randint(key, time.shape, 0, kept[..., 0].size), kept.shape[1]
        )
        return kept[episode, jnp.where(self.knobs["pair_ratio"], time, step)]

    def _shown(self, public: Array, draw: Array) -> Array:
        """What the classifier sees of a step."""
        return public

    def _prices(self, at: Situation, multiplier: Array) -> tuple[Array, Array]:
        """What a nat of Δ and a nat of the classifier's logit cost here."""
        price = multiplier * self.dual.exposure(at.belief, at.time)
        return price, price

    def _measure(
        self, state: KlSacState, experience: Experience, update: Array, pick: Array, key: Array
    ) -> KlSacState:
        """Steers λ by states that the classifier has not met yet, then lets it learn from them."""
        seen, rest = self._view(experience.observation), slice(self.explorers, None)
        divergence = self._acting(state, experience.observation).divergence(
            experience.observation.reference
        )
        belief, shown = seen.belief[rest], self._shown(seen.public, experience.draw)[rest]
        logit = ratio.log_ratio(state.classifier.slow, shown)
        signal = expected_evidence(belief, logit, divergence[rest])
        warm = update >= self.knobs["warmup"] * self.knobs["updates"]
        dual = self.dual.step(state.dual, signal.mean(), belief.mean(), seen.time[0], warm)

        fresh = self._sightings(seen, experience.draw, pick)
        ring = replay.add(state.sightings, fresh, update)

        def fit(classifier: Trained) -> Trained:
            count, (own_key, partner_key) = max(self.batch_size // 2, 1), jax.random.split(key)
            own = replay.sample(ring, fresh, update, own_key, count)
            partners = self._partners(state.compliant, own.time, partner_key)
            pairs = ratio.Pair(own.features, partners, own.weight)
            gradient = jax.grad(ratio.ratio_loss)(classifier.params, pairs)
            decay = cosine_decay(update / self.knobs["updates"], self.knobs["final_rate"])
            copies = update // every % self.knobs["classifier_freeze"] == 0
            return classifier.descend(
                gradient, decay * self.knobs["classifier_rate"], copies.astype(jnp.float32)
            )

        every = self.knobs["classifier_every"]
        classifier = jax.lax.cond(update % every == 0, fit, lambda same: same, state.classifier)
        return state._replace(classifier=classifier, dual=dual, sightings=ring)

    def _sightings(self, seen: Observation, draw: Array, key: Array) -> Sighting:
        """Most steps have b̂ = 0. Keeping states in proportion to it spends no batch on those."""
        count = max(self.envs // 2, 1)
        weights = jnp.where(self.knobs["weight_ratio"], seen.belief[self.explorers :], 1.0)
        kept = self.explorers + ratio.resample(key, weights, count)
        shown = self._shown(seen.public, draw)
        return Sighting(shown[kept], seen.time[kept], jnp.full(count, weights.mean()))

    def _slopes(
        self, learner: tuple[KlSacState, tuple[Array, Array]], rows: tuple[Transition, Array]
    ) -> tuple[Any, Any, Array]:
        """The gradients of the actor's loss and of the critics', and the latter loss."""
        (state, dials), (batch, noise) = learner, rows
        # The soft value at s′ is both the critics' target and what the actor climbs, so one pass
        # through the actor and the target critics serves the two.
        at = batch.next_situation
        belief = jnp.where(self.knobs["next_temperature"], at.belief, batch.situation.belief)
        at = at._replace(belief=belief)
        value, pullback = jax.vjp(
            lambda actor: self._value(actor, state, at, dials, noise), state.actor.params
        )
        # The horizon is part of the task and the agent sees the time, so nothing lies beyond it.
        reward = self.knobs["task_reward"] * batch.reward
        target = reward + self.knobs["discount"] * (at.time < self.dual.horizon) * value
        loss, gradient = jax.value_and_grad(actor_critic.critic_loss)(
            state.critics.params, batch.situation, batch.draw, target
        )
        return pullback(jnp.full_like(value, -1 / value.size))[0], gradient, loss

    def _value(
        self, actor: Any, state: KlSacState, at: Situation, dials: tuple[Array, Array], noise: Array
    ) -> Array:
        """E Q - τ Δ - λ b̂ log r less friction, from one reparameterised draw.

        `dials` are λ and τ's floor. They and log r are as they are now, not when `at` was stored.
        """
        multiplier, floor = dials
        action_price, state_price = self._prices(at, multiplier)
        policy = self._act(actor, at)
        draw = policy.mean + policy.std * noise
        q = actor_critic.q_values(state.critics.slow, at, draw)
        prior = at.reference._replace(
            mean=jnp.where(self.knobs["reference_prior"], at.mean, 0.0),
            std=jnp.where(self.knobs["reference_prior"], at.std, actor_critic.UNIFORM_STD),
        )
        temperature = jnp.maximum(action_price, floor)
        value = actor_critic.soft_value(q, policy, prior, temperature, self.knobs["pessimism"])
        friction = multiplier * self.knobs["friction"] * actor_critic.departure(policy, prior)
        public = state.compliant.shape[-1] - self._shown(at.inputs[:, :0], draw).shape[-1]
        shown = self._shown(at.inputs[:, :public], draw)
        logit = ratio.log_ratio(state.classifier.slow, shown)
        clipped = jnp.clip(logit, self.knobs["ratio_floor"], self.knobs["ratio_cap"])
        return value - friction - state_price * clipped
