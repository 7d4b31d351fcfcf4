"""Times one peer's plain SAC. Run by `benchmarks.throughput` in the peers' own environment.

Both peers drive a pendulum, which costs next to nothing, so their figure is their learner's.
"""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp


def time_rejax(sizes: dict[str, int]) -> list[float]:
    from rejax import SAC

    steps = sizes["updates"] * sizes["envs"]
    learner = SAC.create(
        env="Pendulum-v1",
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
    train = jax.jit(learner.train).lower(jax.random.PRNGKey(0)).compile()
    rates = []
    for repeat in range(sizes["repeats"]):
        began = time.perf_counter()
        jax.block_until_ready(train(jax.random.PRNGKey(repeat)))
        rates.append(sizes["updates"] / (time.perf_counter() - began))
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
        _brax_pendulum(),
        num_timesteps=stretches * sizes["updates"] * sizes["envs"],
        episode_length=200,
        num_envs=sizes["envs"],
        num_eval_envs=1,
        batch_size=sizes["batch_size"],
        grad_updates_per_step=1,
        min_replay_size=sizes["envs"],
        max_replay_size=sizes["replay_size"],
        num_evals=stretches + 1,
        network_factory=lambda **shapes: networks.make_sac_networks(
            **shapes, hidden_layer_sizes=(sizes["width"],) * 2
        ),
        progress_fn=record,
    )
    return rates[2:]


def _brax_pendulum() -> Any:
    from brax.envs import Env, State

    class Pendulum(Env):  # type: ignore[misc]
        observation_size, action_size, backend = 2, 1, "none"

        def reset(self, rng: jax.Array) -> Any:
            return State(None, jax.random.normal(rng, (2,)), jnp.zeros(()), jnp.zeros(()))

        def step(self, state: Any, action: jax.Array) -> Any:
            angle, rate = state.obs
            rate = 0.98 * rate + 0.5 * jnp.sin(angle) + 0.3 * action[0]
            return state.replace(obs=jnp.stack([angle + 0.05 * rate, rate]), reward=jnp.cos(angle))

    return Pendulum()


if __name__ == "__main__":
    print(json.dumps({"brax": time_brax, "rejax": time_rejax}[sys.argv[1]](json.loads(sys.argv[2]))))
