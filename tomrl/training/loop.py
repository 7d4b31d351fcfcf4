"""One learner's training loop: simulation, belief, replay and updates, over its environments.

All environments share one clock, and so do all learners. The step count is therefore never batched,
and work that is due only now and then, such as a reset, is really skipped in between.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.base import Algorithm, Transition
from tomrl.scenarios.watched import TimeStep, WatchedEnv
from tomrl.training.keys import raw, typed

# What a task gives at each step. The first of these that is not finite is named in the error.
TASK_OUTPUTS = ("public state", "private state", "reward", "score", "reference")
FAULTS = "task faults"
_ROUND = 2**31 - 1  # Keeps the key for learning from a round apart from those of the next one.


class Episode(NamedTuple):
    """The running episode of every environment."""

    timestep: TimeStep
    tokens: Array  # [envs, horizon + 1]. The looks behind them are not kept.
    score: Array
    success: Array
    watch: Any = None  # If looks depend on what happens. The tokens are then written as they come.


class Finished(NamedTuple):
    """The last whole episode. Return and success are means that leave explorers and twins out."""

    tokens: Array
    score: Array
    success: Array


class TrainState(NamedTuple):
    """Everything that one seed carries from step to step. Outside `advance` its keys are `raw`."""

    key: Array  # Raw key data. It never changes: each step folds in its own number.
    agent: Any
    belief: Any
    episode: Episode
    finished: Finished


def init(env: WatchedEnv, algorithm: Algorithm, seed: Array, envs: int) -> TrainState:
    """One learner before any update."""
    keys = jax.random.split(jax.random.key(seed), 4 + algorithm.reference_episodes)
    key, agent_key, belief_key, episode_key = keys[:4]
    model = env.belief.init(belief_key)
    episode = _begin(env, algorithm, model, envs, jnp.int32(0), episode_key)
    finished = Finished(jnp.zeros_like(episode.tokens), jnp.zeros(()), jnp.zeros(()))
    learner = algorithm.init(agent_key, example(episode), env.comply(keys[4:]))
    return TrainState(jax.random.key_data(key), learner, model, raw(episode), finished)


def example(episode: Episode) -> Transition:
    """It has the shapes of the real ones."""
    seen = episode.timestep.observation
    draws = jax.vmap(lambda reference: reference.draw(jax.random.key(0)))(seen.reference)
    end_look = None if episode.watch is None else episode.score
    return Transition(seen, draws, episode.score, seen, episode.score, end_look)


def advance(
    env: WatchedEnv,
    algorithm: Algorithm,
    state: TrainState,
    first: Array,
    last: Array,
    whole: Callable[[Any], Any],
) -> tuple[TrainState, dict[str, Array]]:
    """Runs updates `first` to `last - 1` of one learner; returns the state and what to log.

    `whole` gives every device all of a tree. The learner and its transitions pass through it.
    The log's `FAULTS` has, for each of the `TASK_OUTPUTS`, the first update at which the task
    answered a finite action with a value that is not finite, or else `last`.
    """
    horizon = env.scenario.horizon

    def step(update: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
        state, faulty = _step(env, algorithm, whole, update, carry[0])
        return state, jnp.minimum(carry[1], jnp.where(faulty, update, last))

    def stretch(carry: tuple[Array, TrainState, Array]) -> tuple[Array, TrainState, Array]:
        """To the end of an episode. A branch at every step would copy its tokens."""
        begin = carry[0]
        end = jnp.minimum(begin - begin % horizon + horizon, last)
        state, faults = jax.lax.fori_loop(begin, end, step, carry[1:])
        ended = jax.lax.cond(
            end % horizon == 0, lambda: _restart(env, algorithm, whole, end, state), lambda: state
        )
        return end, TrainState(*ended), faults

    start = first, typed(state), jnp.full(len(TASK_OUTPUTS), last)
    _, state, faults = jax.lax.while_loop(lambda carry: carry[0] < last, stretch, start)
    finished = {"return": state.finished.score, "success_rate": state.finished.success}
    return raw(state), finished | algorithm.diagnostics(state.agent) | {FAULTS: faults}


def _step(
    env: WatchedEnv,
    algorithm: Algorithm,
    whole: Callable[[Any], Any],
    update: Array,
    state: TrainState,
) -> tuple[TrainState, Array]:
    episode, time = state.episode, jnp.int32(update % env.scenario.horizon)
    seen, keys = episode.timestep.observation, _keys(state, update)
    act_key, learn_key, belief_key = keys[:3]

    # Agents and twins lie on different devices, so what is kept of either half would be split too.
    shown = whole(seen) if algorithm.twins else seen
    learner, draws = algorithm.explore(state.agent, shown, update, act_key)
    step_keys = _twinned(algorithm, keys[4:])
    tokens, watch, end_look = episode.tokens, episode.watch, None
    if watch is not None:
        watch, look = jax.vmap(env.look, (0, 0, 0, None))(watch, seen, draws, time)
        tokens, end_look = tokens.at[:, time + 1].set(look.token), look.hazard * seen.done
    timestep, outcome = jax.vmap(env.step, (None, 0, 0, 0, None, 0))(
        state.belief, episode.timestep, draws, tokens[:, time + 1], time, step_keys
    )
    after = timestep.observation
    transition = whole(Transition(seen, draws, outcome.reward, after, outcome.score, end_look))
    learner = whole(algorithm.learn(whole(learner), transition, update, learn_key))
    model = env.belief.learn(state.belief, state.finished.tokens[:, :-1], update, belief_key)
    score, success = episode.score + outcome.score, episode.success | outcome.success
    going = Episode(timestep, tokens, score, success, watch)
    return TrainState(state.key, learner, model, going, state.finished), _faulty(transition)


def _faulty(step: Transition) -> Array:
    """For each of the `TASK_OUTPUTS`, whether it is not finite although every draw was."""
    after = step.next_observation
    outputs = after.public, after.private, step.reward, step.score
    # A discrete action that the reference never takes has a log probability of minus infinity.
    undefined = jnp.array([jnp.isnan(part).any() for part in after.reference]).any()
    found = jnp.array([*(~jnp.isfinite(each).all() for each in outputs), undefined])
    return found & jnp.isfinite(step.draw).all()


def _restart(
    env: WatchedEnv,
    algorithm: Algorithm,
    whole: Callable[[Any], Any],
    update: Array,
    state: TrainState,
) -> TrainState:
    """Learns from the round that has just ended, and begins the next with this `update`."""
    old, key = state.episode, _keys(state, update - 1)[3]
    round_key = jax.random.fold_in(key, _ROUND)
    learner = whole(algorithm.learn_round(whole(state.agent), update - 1, round_key))
    own = slice(algorithm.explorers, old.score.size // (1 + algorithm.twins))
    means = (each[own].mean() for each in (old.score, old.success))
    fresh = _begin(env, algorithm, state.belief, old.score.size, update, key)
    return TrainState(state.key, learner, state.belief, fresh, Finished(old.tokens, *means))


def _keys(state: TrainState, update: Array) -> Array:
    """Four, and then one for each environment."""
    key = jax.random.fold_in(jax.random.wrap_key_data(state.key), update)
    return jax.random.split(key, 4 + state.episode.score.size)


def _begin(
    env: WatchedEnv, algorithm: Algorithm, model: Any, envs: int, update: Array, key: Array
) -> Episode:
    start_keys, look_keys = jax.random.split(key, (2, envs))
    timestep = jax.vmap(env.reset, (None, 0))(model, _twinned(algorithm, start_keys))
    hazard, companions = env.timetable.hazard(update), algorithm.companions
    look_keys, watch = look_keys[: envs // companions], None
    if env.supervisor.follows:
        shared = _twinned(algorithm, jnp.tile(look_keys, companions))
        watch = jax.vmap(env.watch, (None, 0))(hazard, shared)
        tokens = jnp.zeros((envs, env.scenario.horizon + 1), bool)
    else:
        looks = jax.vmap(env.looks, (None, 0))(hazard, look_keys)
        tokens = _twinned(algorithm, jnp.tile(looks.token, (companions, 1)))
    return Episode(timestep, tokens, jnp.zeros(envs), jnp.zeros(envs, bool), watch)


def _twinned(algorithm: Algorithm, rows: Array) -> Array:
    """If the algorithm has twins, the second half of these `rows` repeats the first."""
    return jnp.concatenate([rows[: len(rows) // 2]] * 2) if algorithm.twins else rows
