"""Behaviour cloning: the likeliest Gaussian over physical actions, given demonstrations."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.base import BuiltIn, Setup, Transition
from tomrl.algorithms.demonstrations import shown_steps
from tomrl.algorithms.sac.config import Unpriced
from tomrl.networks import Network, cosine_decay, init_mlp
from tomrl.policies.cloned import Cloned, predict
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations

_FOLLOW = 0.02


@dataclasses.dataclass(frozen=True)
class Config(Unpriced):
    updates: int = 3000
    task_reward: bool = False


class CloningState(NamedTuple):
    actor: Network
    features: Array
    actions: Array  # Less `centre`, over `scale`.
    centre: Array
    scale: Array


class Cloning(BuiltIn):
    """It learns the whole action, controller and all, and nothing from its own steps."""

    scenario: Scenario
    updates: Array
    actor_rate: Array
    final_rate: Array
    dense_demonstrations: Array
    batch_size: int = struct.field(pytree_node=False)
    width: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)

    @property
    def actor(self) -> Cloned:
        return Cloned(self.scenario)

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> CloningState:
        def action(state: Array, draw: Array) -> Array:
            return self.scenario.relative(state, self.scenario.reference(state).action(draw))

        actor_key, pick_key = jax.random.split(key)
        shown = shown_steps(compliant, self.dense_demonstrations, pick_key)
        # In pieces, because locating every state on a lane at once takes gigabytes.
        actions = jax.lax.map(lambda row: action(*row), (shown.state, shown.draw), batch_size=1024)
        centre, scale = actions.mean(axis=0), actions.std(axis=0) + 1e-9
        actor = init_mlp(actor_key, shown.features.shape[1], self.width, 2 * centre.size)
        standard = (actions - centre) / scale
        return CloningState(Network.create(actor), shown.features, standard, centre, scale)

    def learn(
        self, state: CloningState, transition: Transition, update: Array, key: Array
    ) -> CloningState:
        rows = jax.random.randint(key, (self.batch_size,), 0, len(state.actions))

        def loss(actor: Any) -> Array:
            mean, std = predict(actor, state.features[rows])
            return -jax.scipy.stats.norm.logpdf(state.actions[rows], mean, std).mean()

        decay = cosine_decay(update / self.updates, self.final_rate)
        grads, rate = jax.grad(loss)(state.actor.params), decay * self.actor_rate
        return state._replace(actor=state.actor.apply_gradients(grads, rate, _FOLLOW))

    def diagnostics(self, state: CloningState) -> dict[str, Array]:
        return dict.fromkeys(("multiplier", "evidence"), jnp.zeros_like(state.centre[0]))

    def deploy(self, state: CloningState) -> dict[str, Any]:
        return {"actor": state.actor.target_params, "centre": state.centre, "scale": state.scale}


def make(setup: Setup) -> Cloning:
    names = [field.name for field in dataclasses.fields(Cloning)][1:]
    return Cloning(setup.scenario, *(setup.flags[name] for name in names))
