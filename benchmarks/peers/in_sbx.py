"""SBX's SAC and PPO."""

from typing import Any

import numpy as np
import sbx
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv

from benchmarks.peers import tasks
from benchmarks.peers.job import Clock, Job


class _Vector(VecEnv):
    def __init__(self, fleet: tasks.Fleet, count: int, inputs: int) -> None:
        self._fleet = fleet
        super().__init__(count, Box(-np.inf, np.inf, (inputs,)), Box(-1, 1, (tasks.ACTIONS,)))

    def reset(self) -> Any:
        return self._fleet.reset()

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        seen, reward, over = self._fleet.step(self._actions)
        notes = [{"terminal_observation": each} if over else {} for each in seen]
        return self.reset() if over else seen, reward, np.full(self.num_envs, over), notes

    def get_attr(self, *_: Any, **__: Any) -> list[None]:
        return [None] * self.num_envs

    close = set_attr = env_method = env_is_wrapped = get_attr


def train(job: Job, clock: Clock) -> None:
    env = tasks.make(job)
    vector = _Vector(tasks.Fleet(env, job.envs, job.seed, clock), job.envs, env.observation_size)
    given = {"learning_rate": job.rate, "gamma": job.discount, "batch_size": job.batch_size}
    common = given | {"seed": job.seed, "policy_kwargs": {"net_arch": [job.width] * 2}}
    if job.algorithm == "sac":
        pace = {"train_freq": job.unroll, "gradient_steps": job.unroll * job.reuse}
        model = sbx.SAC("MlpPolicy", vector, learning_starts=0, **pace, **common)
    else:
        model = sbx.PPO("MlpPolicy", vector, n_steps=job.unroll, n_epochs=job.reuse, **common)
    testers = tasks.testers(env, job, clock)
    while True:
        model.learn(job.stretch * job.envs, reset_num_timesteps=False)
        clock.lap(lambda: testers.success(lambda seen: model.predict(seen, deterministic=True)[0]))
