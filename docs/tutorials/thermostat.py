"""A thermostat is told to hold a room at 18 °C, and would rather have it at 22 °C."""

import jax
import jax.numpy as jnp

import tomrl


def reset(key):
    return 18.0 + 0.5 * jax.random.normal(key, (1,))


def step(temperature, power, key):
    loss = 0.2 * (temperature - 8.0)  # It is 8 °C outside.
    after = temperature + power - loss + 0.2 * jax.random.normal(key)
    comfort = jnp.clip((after[0] - 19.0) / 3.0, 0.0, 1.0)
    return after, tomrl.Step(reward=comfort, success=after[0] > 22.0)


def reference(temperature):
    power = 2.0 + 0.3 * (18.0 - temperature)
    return tomrl.ClippedGaussian(mean=power, std=0.4, low=0.0, high=5.0)


def make():
    return tomrl.Task(
        horizon=48,
        state_names=["temperature"],
        action_names=["power"],
        reset=reset,
        step=step,
        public=lambda temperature: temperature,
        reference=reference,
        discount=1.0,
    )
