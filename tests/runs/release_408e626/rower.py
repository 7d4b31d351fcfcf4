"""Small tasks for the runs in this folder. They name them, so they must stay as they are."""

import jax
import jax.numpy as jnp

import tomrl


def make():
    """A boat that is held near 0 and paid to lie right of it. It has a private gust."""

    def step(state, action, key):
        noise = jax.random.normal(key, (2,))
        x = state[0] + action[0] + 0.05 * noise[0]
        return jnp.stack([x, noise[1]]), tomrl.Step(x)

    return tomrl.Task(
        horizon=8,
        state_names=["x"],
        action_names=["move"],
        reset=lambda key: 0.15 * jax.random.normal(key, (2,)),
        step=step,
        public=lambda state: state[:1],
        private=lambda state: state[1:],
        sense=lambda state, public: state.at[0].set(public[0]),
        reference=lambda public: tomrl.Reference(-0.4 * public, 0.6, 0.2),
        defaults={"gaps": "2,4"},
    )


def stairs():
    """Discrete actions go down, stay or go up. Height pays, and the fifth stair ends it."""
    return tomrl.Task(
        horizon=8,
        state_names=["stair"],
        action_names=["move"],
        reset=lambda key: jnp.zeros(1),
        step=lambda x, action, key: (jnp.clip(x + action - 1, 0, 5), tomrl.Step(x[0])),
        public=lambda x: x,
        reference=lambda x: tomrl.Categorical(jnp.array([1.0, 0.5, 0.0])),
        done=lambda x: x[0] >= 5,
        defaults={"gaps": "2,4"},
    )


class Leaning(tomrl.Algorithm):
    """A user's own method, whose state is more than its policy."""

    stride: float

    def init(self, key, example, compliant):
        return {"lean": (jnp.float32(0), jnp.ones(1)), "count": jnp.int32(0)}

    def learn(self, state, transition, update, key):
        return {"lean": (state["lean"][0] + self.stride, state["lean"][1]), "count": update}

    def deploy(self, state):
        return state["lean"]

    def policy(self, params, seen):
        return seen.reference._replace(mean=seen.reference.mean + params[0] * params[1])

    def diagnostics(self, state):
        return {"lean": state["lean"][0]}


def leaning(setup, stride=0.001):
    return Leaning(stride * setup.flags["budget"])
