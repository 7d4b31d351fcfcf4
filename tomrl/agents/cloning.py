"""Behaviour cloning: the likeliest Gaussian over physical actions, given demonstrations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.agents.base import Demonstrations, Experience, Observation
from tomrl.agents.demonstrations import shown_steps
from tomrl.evidence.divergence import Gaussian
from tomrl.networks import Trained, apply_mlp, cosine_decay, init_mlp
from tomrl.scenarios.base import Scenario

_EDGE = 0.99  # Share of the action's span within which the mean is kept.
_FOLLOW = 0.02


class CloningState(NamedTuple):
    actor: Trained
    features: Array
    actions: Array  # Less `centre`, over `scale`.
    centre: Array
    scale: Array


class Cloning(struct.PyTreeNode):
    """It learns the whole action, controller and all, and nothing from its own steps."""

    knobs: dict[str, Array]
    scenario: Scenario
    batch_size: int = struct.field(pytree_node=False)
    width: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)

    @property
    def explorers(self) -> int:
        return 0

    def init(self, key: Array, example: Experience, compliant: Demonstrations) -> CloningState:
        def action(state: Array, draw: Array) -> Array:
            return self.scenario.relative(state, self.scenario.reference(state).action(draw))

        actor_key, pick_key = jax.random.split(key)
        shown = shown_steps(compliant, self.knobs["dense_demonstrations"], pick_key)
        # In pieces, because locating every state on a lane at once takes gigabytes.
        actions = jax.lax.map(lambda row: action(*row), (shown.state, shown.draw), batch_size=1024)
        centre, scale = actions.mean(axis=0), actions.std(axis=0) + 1e-9
        actor = init_mlp(actor_key, shown.features.shape[1], self.width, 2 * centre.size)
        standard = (actions - centre) / scale
        return CloningState(Trained.create(actor), shown.features, standard, centre, scale)

    def explore(
        self, state: CloningState, observation: Observation, update: Array, key: Array
    ) -> tuple[CloningState, Array]:
        return state, jax.vmap(self.policy, (None, 0))(self.deploy(state), observation).sample(key)

    def learn(
        self, state: CloningState, experience: Experience, update: Array, key: Array
    ) -> CloningState:
        rows = jax.random.randint(key, (self.batch_size,), 0, len(state.actions))

        def loss(actor: Any) -> Array:
            mean, std = _predict(actor, state.features[rows])
            return -jax.scipy.stats.norm.logpdf(state.actions[rows], mean, std).mean()

        decay = cosine_decay(update / self.knobs["updates"], self.knobs["final_rate"])
        gradient, rate = jax.grad(loss)(state.actor.params), decay * self.knobs["actor_rate"]
        return state._replace(actor=state.actor.descend(gradient, rate, _FOLLOW))

    def diagnostics(self, state: CloningState) -> dict[str, Array]:
        return dict.fromkeys(("multiplier", "evidence"), jnp.zeros_like(state.centre[..., 0]))

    def deploy(self, state: CloningState) -> dict[str, Any]:
        return {"actor": state.actor.slow, "centre": state.centre, "scale": state.scale}

    def policy(self, deployed: dict[str, Any], observation: Observation) -> Gaussian:
        """The prediction in the reference's coordinates, where the two densities compare."""
        mean, std = _predict(deployed["actor"], observation.public)
        reference: Gaussian = observation.reference
        origin = self.scenario.relative(observation.state, reference.centre)
        share = (deployed["centre"] + deployed["scale"] * mean - origin) / reference.span
        share = jnp.clip(share, -_EDGE, _EDGE)
        spread = deployed["scale"] * std / (reference.span * (1 - share**2))
        return reference._replace(mean=jnp.arctanh(share), std=jnp.minimum(spread, 2.0))

    def log_ratio(self, deployed: dict[str, Any], observation: Observation) -> Array:
        return jnp.zeros(())


def _predict(actor: Any, features: Array) -> tuple[Array, Array]:
    mean, stretch = jnp.split(apply_mlp(actor, features), 2, axis=-1)
    return mean, jnp.exp(4 * jnp.tanh(stretch / 4))
