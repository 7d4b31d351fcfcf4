"""RLtools' SAC and PPO. It compiles C++ for each job's settings."""

import itertools
import types
import uuid
from typing import Any

import numpy as np
import rltools
from gymnasium.spaces import Box

from benchmarks.peers import tasks
from benchmarks.peers.job import HORIZON, Clock, Job


class _Single:
    """As much of a Gymnasium environment with a time limit as RLtools reads."""

    spec = types.SimpleNamespace(max_episode_steps=HORIZON)
    action_space = Box(-1, 1, (tasks.ACTIONS,))

    def __init__(self, fleet: tasks.Fleet, inputs: int) -> None:
        self._fleet, self.observation_space = fleet, Box(-np.inf, np.inf, (inputs,))

    def reset(self) -> Any:
        return self._fleet.reset()[0], {}

    def step(self, action: Any) -> Any:
        seen, reward, over = self._fleet.step(action[None])
        return seen[0], float(reward[0]), False, over, {}


def train(job: Job, clock: Clock) -> None:
    env, seeds = tasks.make(job), itertools.count(job.seed * 2**10)
    inputs, steps = env.observation_size, job.most_laps * job.stretch

    def make() -> _Single:
        return _Single(tasks.Fleet(env, 1, next(seeds), clock), inputs)

    common = {"ACTOR_HIDDEN_DIM": job.width, "CRITIC_HIDDEN_DIM": job.width, "GAMMA": job.discount}
    common |= {"OPTIMIZER_ALPHA": job.rate, "N_ENVIRONMENTS": job.envs, "STEP_LIMIT": steps}
    given = common | {"EPISODE_STEP_LIMIT": HORIZON, "enable_evaluation": False}
    name, size = uuid.uuid4().hex, job.batch_size  # Its cache is not used, as JAX's is not.
    if job.algorithm == "sac":
        sizes = {"ACTOR_BATCH_SIZE": size, "CRITIC_BATCH_SIZE": size}
        module = rltools.SAC(make, interface_name=name, **sizes, **given)
    else:
        pace = {"ON_POLICY_RUNNER_STEPS_PER_ENV": job.unroll, "N_EPOCHS": job.reuse}
        module = rltools.PPO(make, interface_name=name, BATCH_SIZE=size, **pace, **given)
    state, testers = module.State(job.seed), tasks.testers(env, job, clock)
    for _ in range(job.most_laps):
        for _ in range(job.stretch // (job.unroll if job.algorithm == "ppo" else 1)):
            state.step()
        clock.lap(lambda: testers.success(lambda seen: [state.action(each) for each in seen]))
