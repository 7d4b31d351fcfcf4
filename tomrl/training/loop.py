"""One learner's training loop: simulation, belief, replay and updates, over its environments.

All environments share one clock, and so do all learners. The step count is therefore never batched,
and work that is due only now and then, such as a reset, is really skipped in between.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.agents.base import Agent, Experience
from tomrl.training.world import Walker, World


class Episode(NamedTuple):
    """The running episode of every environment."""

    walkers: Walker
    tokens: Array  # [envs, horizon + 1]. The looks behind them are not kept.
    score: Array
    success: Array


class Finished(NamedTuple):
    """The last whole episode. Return and success are means that leave the explorers out."""

    tokens: Array
    score: Array
    success: Array


class TrainState(NamedTuple):
    """Everything that one seed carries from step to step."""

    key: Array  # Raw key data. It never changes: each step folds in its own number.
    agent: Any
    belief: Any
    episode: Episode
    finished: Finished


def init(world: World, agent: Agent, seed: Array, envs: int) -> TrainState:
    """One learner before any update."""
    keys = jax.random.split(jax.random.key(seed), 4 + agent.reference_episodes)
    key, agent_key, belief_key, episode_key = keys[:4]
    model = world.belief.init(belief_key)
    episode = _begin(world, model, envs, jnp.int32(0), episode_key)
    seen, zero = episode.walkers.observation, jnp.zeros(())
    draws = jax.vmap(lambda reference: reference.sample(key))(seen.reference)
    example = Experience(seen, draws, episode.score, seen)
    finished = Finished(jnp.zeros_like(episode.tokens), zero, zero)
    learner = agent.init(agent_key, example, jax.vmap(world.comply)(keys[4:]))
    return TrainState(jax.random.key_data(key), learner, model, episode, finished)


def advance(
    world: World,
    agent: Agent,
    state: TrainState,
    first: Array,
    last: Array,
    after_step: Callable[[TrainState], TrainState],
) -> tuple[TrainState, dict[str, Array]]:
    """Runs updates `first` to `last - 1` of one learner; returns the state and what to log."""
    state = jax.lax.fori_loop(
        first, last, lambda *now: after_step(_step(world, agent, *now)), state
    )
    finished = {"return": state.finished.score, "success_rate": state.finished.success}
    return state, finished | agent.diagnostics(state.agent)


def _step(world: World, agent: Agent, update: Array, state: TrainState) -> TrainState:
    episode, time = state.episode, jnp.int32(update % world.scenario.horizon)
    envs, seen = episode.score.size, episode.walkers.observation
    key = jax.random.fold_in(jax.random.wrap_key_data(state.key), update)
    keys = jax.random.split(key, 4 + envs)
    act_key, learn_key, belief_key, reset_key = keys[:4]

    learner, draws = agent.explore(state.agent, seen, update, act_key)
    walkers, outcome = jax.vmap(world.step, (None, 0, 0, 0, None, 0))(
        state.belief, episode.walkers, draws, episode.tokens[:, time + 1], time, keys[4:]
    )
    experience = Experience(seen, draws, outcome.reward, walkers.observation)
    learner = agent.learn(learner, experience, update, learn_key)
    model = world.belief.learn(state.belief, state.finished.tokens[:, :-1], update, belief_key)
    score, success = episode.score + outcome.score, episode.success | outcome.success

    def restart() -> tuple[Episode, Finished]:
        means = score[agent.explorers :].mean(), success[agent.explorers :].mean()
        fresh = _begin(world, model, envs, update + 1, reset_key)
        return fresh, Finished(episode.tokens, *means)

    going = Episode(walkers, episode.tokens, score, success), state.finished
    following = jax.lax.cond(time + 1 == world.scenario.horizon, restart, lambda: going)
    return TrainState(state.key, learner, model, *following)


def _begin(world: World, model: Any, envs: int, update: Array, key: Array) -> Episode:
    start_keys, look_keys = jax.random.split(key, (2, envs))
    walkers = jax.vmap(world.reset, (None, 0))(model, start_keys)
    looks = jax.vmap(world.looks, (None, 0))(world.timetable.hazard(update), look_keys)
    return Episode(walkers, looks.token, jnp.zeros(envs), jnp.zeros(envs, bool))
