"""Brax's SAC and PPO."""

import functools
from typing import Any

from brax.training.agents.ppo import networks as ppo_networks
from brax.training.agents.ppo import train as ppo
from brax.training.agents.sac import networks as sac_networks
from brax.training.agents.sac import train as sac

from benchmarks.peers import tasks
from benchmarks.peers.job import EPISODES, HORIZON, Clock, Job


def train(job: Job, clock: Clock) -> None:
    def progress(_: int, metrics: dict[str, Any]) -> None:
        clock.skip(metrics["eval/epoch_eval_time"])
        if "training/sps" in metrics:
            clock.lap(lambda: metrics["eval/episode_success"])

    layers, steps = (job.width,) * 2, job.most_laps * job.stretch * job.envs
    common = {"num_timesteps": steps, "episode_length": HORIZON, "num_envs": job.envs}
    common |= {"num_evals": job.most_laps + 1, "num_eval_envs": 8 if job.inputs else EPISODES}
    learning = {"learning_rate": job.rate, "discounting": job.discount, "seed": job.seed}
    given: dict[str, Any] = common | learning | {"deterministic_eval": True}
    if job.algorithm == "sac":
        sac.train(
            tasks.make(job),
            batch_size=job.batch_size,
            grad_updates_per_step=job.reuse,
            min_replay_size=job.envs,
            # Once full, Brax's buffer is copied on every step and it runs ten times slower.
            max_replay_size=steps + 2 * job.envs,
            network_factory=functools.partial(
                sac_networks.make_sac_networks, hidden_layer_sizes=layers
            ),
            progress_fn=progress,
            **given,
        )
        return
    tracks = job.batch_size // job.unroll  # Brax counts a batch in stretches of an episode.
    ppo.train(
        tasks.make(job),
        unroll_length=job.unroll,
        batch_size=tracks,
        num_minibatches=job.envs // tracks,
        num_updates_per_batch=job.reuse,
        network_factory=functools.partial(
            ppo_networks.make_ppo_networks,
            policy_hidden_layer_sizes=layers,
            value_hidden_layer_sizes=layers,
        ),
        progress_fn=progress,
        **given,
    )
