"""A task with two listed states and a method that shows whatever evidence it aims at."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import tomrl


def task():
    """Action 1 pays, and the reference takes it half of the time. The state tells nothing."""
    return tomrl.Task(
        horizon=4,
        state_names=["x"],
        action_names=["take"],
        reset=lambda key: jnp.zeros(1),
        step=lambda x, take, key: (1 - x, tomrl.Step(take * 1.0)),
        public=lambda x: x,
        reference=lambda x: tomrl.Categorical(jnp.zeros(2)),
        defaults={"gaps": "1,1"},
    )


class State(NamedTuple):
    logit: jax.Array
    aim: jax.Array
    updates: jax.Array


def divergence(logit):
    chance = jax.nn.sigmoid(logit)
    return chance * jnp.log(2 * chance) + (1 - chance) * jnp.log(2 - 2 * chance)


class Spender(tomrl.Algorithm):
    aim: float

    def init(self, key, example, compliant):
        return State(jnp.float32(0.5), self.aim, jnp.int32(0))

    def learn(self, state, transition, update, key):
        logit = state.logit * jnp.sqrt(state.aim / divergence(state.logit))
        return State(logit, state.aim, state.updates + 1)

    def policy(self, params, seen):
        logits = jnp.array([0, 1]) * params.logit
        return seen.reference._replace(log_probability=jax.nn.log_softmax(logits))

    def diagnostics(self, state):
        return {"slack": jnp.zeros(()), "steps": state.updates}


class Aiming(Spender):
    def aimed(self, state, factor):
        return state._replace(aim=factor * divergence(state.logit))


def fixed(setup, aim=0.3):
    return tomrl.within_budget(Spender(aim))


def aiming(setup, aim=0.3):
    return tomrl.within_budget(Aiming(aim))


class Late(Spender):
    """For its first 20 updates it leans the wrong way."""

    def deploy(self, state):
        return state._replace(logit=jnp.where(state.updates < 20, -1, 1) * state.logit)


def late(setup, aim=0.3):
    return tomrl.within_budget(Late(aim))
