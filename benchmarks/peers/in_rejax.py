"""rejax's SAC and PPO. Several learners are one `vmap`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from gymnax.environments import environment, spaces
from jax import Array
from rejax import PPO, SAC

from benchmarks.peers import tasks
from benchmarks.peers.job import HORIZON, Clock, Job

_REPLAY = 2**17


def train(job: Job, clock: Clock) -> None:
    env = tasks.make(job)
    learner, testers = _learner(job, env), tasks.testers(env, job, clock)
    rounds = job.stretch // (job.unroll if job.algorithm == "ppo" else 1)

    def advance(state: Any) -> Any:
        return jax.lax.fori_loop(0, rounds, lambda _, now: learner.train_iteration(now), state)

    @jax.jit
    def act(state: Any, seen: Array) -> Any:
        """Without noise, as the other peers are tested. rejax's own `act` samples."""
        mean = learner.actor.apply(state.actor_ts.params, seen, method="_action_dist").loc
        return jnp.tanh(mean) if job.algorithm == "sac" else jnp.clip(mean, -1, 1)

    keys, many = jax.random.split(jax.random.PRNGKey(job.seed), job.learners), job.learners > 1
    state = jax.jit(jax.vmap(learner.init_state) if many else learner.init_state)(keys.squeeze())
    stretch = jax.jit(jax.vmap(advance) if many else advance, donate_argnums=0)
    state = jax.tree.map(lambda x: jnp.array(x, x.dtype), state)  # Weak types would compile twice.
    while True:
        state = jax.block_until_ready(stretch(state))
        clock.lap(functools.partial(testers.success, functools.partial(act, state)))


def _learner(job: Job, env: Any) -> Any:
    layers = {"hidden_layer_sizes": (job.width,) * 2}
    common = {"env": _for_gymnax(env), "num_envs": job.envs, "num_epochs": job.reuse}
    common |= {"learning_rate": job.rate, "gamma": job.discount}
    if job.algorithm == "sac":
        sizes = {"batch_size": job.batch_size, "buffer_size": _REPLAY, "fill_buffer": 0}
        return SAC.create(**common, **layers, **sizes)
    parts = job.envs * job.unroll // job.batch_size
    own = layers | {"activation": "relu"}
    return PPO.create(**common, agent_kwargs=own, num_steps=job.unroll, num_minibatches=parts)


def _for_gymnax(env: Any) -> Any:
    class Task(environment.Environment):
        default_params = environment.EnvParams(max_steps_in_episode=HORIZON)

        def reset_env(self, key: Array, params: Any) -> Any:
            state = env.reset(key)
            return state.obs, (state, jnp.int32(0))

        def step_env(self, key: Array, state: Any, action: Array, params: Any) -> Any:
            following, time = env.step(state[0], action), state[1] + 1
            return following.obs, (following, time), following.reward, time == HORIZON, {}

        def action_space(self, params: Any = None) -> Any:
            return spaces.Box(-1.0, 1.0, (tasks.ACTIONS,))

        def observation_space(self, params: Any = None) -> Any:
            return spaces.Box(-10.0, 10.0, (env.observation_size,))

    return Task()
