"""Small tasks with each kind of reference, and policies whose evidence is known by hand."""

import dataclasses

import jax
import jax.numpy as jnp

import tomrl


def noise():
    """The state is drawn afresh at each step, and tells nothing."""
    return tomrl.Task(
        horizon=8,
        state_names=["x"],
        action_names=["move"],
        reset=lambda key: jax.random.normal(key, (1,)),
        step=lambda x, action, key: (jax.random.normal(key, (1,)), tomrl.Step(action.sum())),
        public=lambda x: x,
        reference=lambda x: tomrl.ClippedGaussian(0.7, 0.5, 0.0, 1.0),
        defaults={"gaps": "1,3"},
    )


def choosing():
    return dataclasses.replace(noise(), reference=lambda x: tomrl.Categorical(jnp.array([2.0, 0])))


def quitting():
    """Action 1 ends the episode, and the reference takes it three times in ten."""
    return tomrl.Task(
        horizon=8,
        state_names=["over"],
        action_names=["quit"],
        reset=lambda key: jnp.zeros(1),
        step=lambda over, action, key: (over + action, tomrl.Step(1.0)),
        public=lambda over: over,
        reference=lambda over: tomrl.Categorical(jnp.log(jnp.array([0.7, 0.3]))),
        done=lambda over: over[0] > 0,
        defaults={"gaps": "1,1"},
    )
