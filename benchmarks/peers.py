"""Times one peer's plain SAC. Run by `benchmarks.throughput` in the peers' own environment.

Both peers drive a linear system with as many inputs and actions as our boat. It costs next to
nothing to simulate, which favours them.
"""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp

_ACTIONS, _HORIZON = 2, 300


def time_rejax(sizes: dict[str, int]) -> list[float]:
    from rejax import SAC

    steps = sizes["updates"] * sizes["envs"]
    learner = SAC.create(
        env=_gymnax_task(sizes["inputs"]),
        num_envs=sizes["envs"],
        batch_size=sizes["batch_size"],
        hidden_layer_sizes=(sizes["width"],) * 2,
        agent_kwargs={"activation": "relu"},
        num_epochs=1,
        buffer_size=sizes["replay_size"],
        fill_buffer=0,
        total_timesteps=steps,
        eval_freq=steps,
        skip_initial_evaluation=True,
    ).replace(eval_callback=lambda *_: ())
    count = sizes["learners"]
    keys = jax.random.split(jax.random.PRNGKey(0), count) if count > 1 else jax.random.PRNGKey(0)
    train = jax.jit(jax.vmap(learner.train) if count > 1 else learner.train).lower(keys).compile()
    rates = []
    for _ in range(sizes["repeats"]):
        began = time.perf_counter()
        jax.block_until_ready(train(keys))
        rates.append(count * sizes["updates"] / (time.perf_counter() - began))
    return rates


def time_brax(sizes: dict[str, int]) -> list[float]:
    from brax.training.agents.sac import networks, train

    rates = []

    def record(_: int, metrics: dict[str, float]) -> None:
        if "training/sps" in metrics:
            rates.append(float(metrics["training/sps"]) / sizes["envs"])

    # The first two stretches compile, so they are left out.
    stretches = sizes["repeats"] + 2
    train.train(
        _brax_task(sizes["inputs"]),
        num_timesteps=stretches * sizes["updates"] * sizes["envs"],
        episode_length=_HORIZON,
        num_envs=sizes["envs"],
        num_eval_envs=1,
        batch_size=sizes["batch_size"],
        grad_updates_per_step=1,
        min_replay_size=sizes["envs"],
        # Once full, Brax's buffer is copied on every step and it runs ten times slower.
        max_replay_size=(stretches * sizes["updates"] + 2) * sizes["envs"],
        num_evals=stretches + 1,
        network_factory=lambda **shapes: networks.make_sac_networks(
            **shapes, hidden_layer_sizes=(sizes["width"],) * 2
        ),
        progress_fn=record,
    )
    return rates[2:]


def _drift(observation: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next observation and the reward."""
    following = 0.95 * jnp.roll(observation, _ACTIONS).at[:_ACTIONS].add(0.1 * action)
    return following, -(following[0] ** 2)


def _brax_task(inputs: int) -> Any:
    from brax.envs import Env, State

    class Task(Env):
        observation_size, action_size, backend = inputs, _ACTIONS, "none"

        def reset(self, rng: jax.Array) -> Any:
            return State(None, jax.random.normal(rng, (inputs,)), jnp.zeros(()), jnp.zeros(()))

        def step(self, state: Any, action: jax.Array) -> Any:
            observation, reward = _drift(state.obs, action)
            return state.replace(obs=observation, reward=reward)

    return Task()


def _gymnax_task(inputs: int) -> Any:
    from gymnax.environments import environment, spaces

    class Task(environment.Environment):
        default_params = environment.EnvParams(max_steps_in_episode=_HORIZON)

        def reset_env(self, key: jax.Array, params: Any) -> Any:
            return jnp.ones(inputs), (jnp.ones(inputs), jnp.int32(0))

        def step_env(self, key: jax.Array, state: Any, action: jax.Array, params: Any) -> Any:
            observation, reward = _drift(state[0], action)
            return observation, (observation, state[1] + 1), reward, state[1] + 1 == _HORIZON, {}

        def action_space(self, params: Any = None) -> Any:
            return spaces.Box(-1.0, 1.0, (_ACTIONS,))

        def observation_space(self, params: Any = None) -> Any:
            return spaces.Box(-10.0, 10.0, (inputs,))

    return Task()


if __name__ == "__main__":
    timer = {"brax": time_brax, "rejax": time_rejax}[sys.argv[1]]
    print(json.dumps(timer(json.loads(sys.argv[2]))))
