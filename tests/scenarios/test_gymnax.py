import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from gymnax.environments import environment, spaces
from gymnax.wrappers import FlattenObservationWrapper, LogWrapper
from gymnax.wrappers.compat import LegacyStepAPIWrapper
from gymnax.wrappers.purerl import GymnaxWrapper

import tomrl
from tomrl.scenarios.custom.task_check import check_task


def coin(public):
    return tomrl.Categorical(jnp.zeros(2))


def pushed(task, steps):
    """The observations, rewards and ends of an episode that always takes action 1."""

    def step(state, key):
        state, earned = task.step(state, jnp.int32(1), key)
        return state, (task.public(state), earned.reward, task.done(state))

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, task.reset(keys[0]), keys)[1]


@pytest.mark.parametrize("wrap", [lambda env: env, LogWrapper])
def test_a_fall_ends_the_episode_and_shows_no_restart(wrap):
    env, params = gymnax.make("CartPole-v1")
    task = tomrl.from_gymnax(wrap(env), coin, params)
    obs, _, done = pushed(task, 15)
    end = done.argmax()
    assert task.horizon == 500 and 5 < end < 12
    assert abs(obs[end, 2]) > params.theta_threshold_radians > abs(obs[end - 1, 2])


def test_the_time_limit_is_no_end_and_a_goal_reads_the_environments_own_fields():
    env, params = gymnax.make("MountainCar-v0")
    task = tomrl.from_gymnax(
        env,
        lambda public: tomrl.Categorical(jnp.zeros(3)),
        params.replace(max_steps_in_episode=3),
        horizon=6,
        goal=lambda before, after: tomrl.Step(after.position),
    )
    obs, reward, done = pushed(task, 6)
    assert not done.any()
    np.testing.assert_array_equal(reward, obs[:, 0])


@pytest.mark.parametrize(
    "name", ["Pendulum-v1", "Acrobot-v1", "Catch-bsuite", "FourRooms-misc", "Reacher-misc"]
)
def test_environments_fit_as_they_come(name):
    env, params = gymnax.make(name)
    count = getattr(env.action_space(params), "n", 0)
    law = tomrl.Categorical(jnp.zeros(count)) if count else tomrl.ClippedGaussian(0.0, 1.0, -1, 1)
    task = tomrl.from_gymnax(env, lambda public: law, horizon=12)
    assert len(task.state_names) == np.prod(env.reset(jax.random.key(0))[0].shape)


def test_episodes_of_a_fixed_length_set_the_horizon():
    """The ball falls nine rows, and the time limit is 1,000 steps."""
    env, reference = gymnax.make("Catch-bsuite")[0], lambda _: tomrl.Categorical(jnp.zeros(3))
    assert tomrl.from_gymnax(env, reference).horizon == 9
    assert tomrl.from_gymnax(env, reference, horizon=20).horizon == 20


def test_a_reference_of_the_wrong_kind_is_refused():
    with pytest.raises(tomrl.InputError, match=r"3 discrete actions.*3 logits"):
        tomrl.from_gymnax(gymnax.make("Acrobot-v1")[0], coin)
    with pytest.raises(tomrl.InputError, match="continuous"):
        tomrl.from_gymnax(gymnax.make("Pendulum-v1")[0], coin)


@struct.dataclass
class Height(environment.EnvState):
    height: jax.Array


class Lift(environment.Environment):
    """Its reference raises it by 1 a step, and the episode ends on the fourth floor."""

    default_params = environment.EnvParams(max_steps_in_episode=8)

    def show(self, state):
        return state.height[None]

    def reset_env(self, key, params):
        state = Height(time=0, height=jnp.float32(0))
        return self.show(state), state

    def step_env(self, key, state, action, params):
        state = Height(time=state.time + 1, height=state.height + action[0])
        return self.show(state), state, jnp.float32(1), state.height > 3.5, {}

    def action_space(self, params=None):
        return spaces.Box(-2.0, 2.0, (1,))


class Shows(GymnaxWrapper):
    """Like most wrappers, it forgets the final observation."""

    def __init__(self, env, change):
        super().__init__(env)
        self.change = change

    def reset(self, key, params=None):
        obs, state = self._env.reset(key, params)
        return self.change(obs), state

    def step(self, key, state, action, params=None):
        obs, *rest = self._env.step(key, state, action, params)
        return self.change(obs), *rest


class Bonus(GymnaxWrapper):
    def step(self, *arguments):
        obs, state, reward, terminated, *rest = self._env.step(*arguments)
        return obs, state, reward + 100 * terminated, terminated, *rest


class Tenfold(Lift):
    def step(self, *arguments):
        obs, state, reward, *rest = super().step(*arguments)
        return obs, state, 10 * reward, *rest


class Hidden(GymnaxWrapper):
    """It holds the environment's method, which a copy of the environment does not replace."""

    def __init__(self, env):
        super().__init__(env)
        self.step = lambda *arguments: env.step(*arguments)


class Twice(GymnaxWrapper):
    """Its second step may be the first of a new episode."""

    def step(self, key, state, action, params=None):
        _, state, _, ended, *_ = self._env.step(key, state, action, params)
        obs, state, reward, terminated, *rest = self._env.step(key, state, action, params)
        return obs, state, reward, ended | terminated, *rest


def up(obs):
    return tomrl.ClippedGaussian(1.0, 1e-4, -2.0, 2.0)


def first_entry(before, after):
    return tomrl.Step(after.obs[0])


def arrival(before, after):
    return tomrl.Step(10.0 * (after.height > 3.5))


def earns(env, **given):
    return check_task(tomrl.from_gymnax(env, up, **{"horizon": 8} | given)).score


@pytest.mark.parametrize(
    ("env", "given", "score"),
    [
        (Shows(Lift(), lambda obs: 100 * obs), {"goal": first_entry}, 100 + 200 + 300 + 400),
        (Shows(Lift(), lambda obs: obs.clip(0, 3.6)), {"goal": first_entry}, 1 + 2 + 3 + 3.6),
        (LogWrapper(FlattenObservationWrapper(Lift())), {"goal": arrival}, 10),
        (LegacyStepAPIWrapper(Bonus(Tenfold())), {}, 140),
    ],
)
def test_every_step_is_as_the_wrappers_show_it_the_last_included(env, given, score):
    assert earns(env, **given) == pytest.approx(score, rel=1e-4)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [(Hidden, r"Hidden\(Lift\) restarts"), (Twice, r"Twice\(Lift\) .* its observation\[0\] is")],
)
def test_a_wrapper_that_hides_the_last_step_is_named(wrap, message):
    with pytest.raises(tomrl.InputError, match=message):
        earns(wrap(Lift()))


class Panel(Lift):
    def show(self, state):
        return {"height": state.height, "charge": 50.0 - state.time}


@pytest.mark.parametrize(
    ("given", "score"),
    [
        ({"state_names": ["height", "charge"]}, 1 + 2 + 3 + 4),
        ({"obs_key": ["charge", "height"]}, 49 + 48 + 47 + 46),
    ],
)
def test_a_dictionary_is_read_in_the_order_given(given, score):
    assert earns(Panel(), goal=first_entry, **given) == pytest.approx(score, rel=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, r"written in the order \['height', 'charge'\], which JAX sorts"),
        ({"state_names": ["z", "battery"]}, "Give the order"),
        (
            {"obs_key": ["charge", "height"], "state_names": ["height", "battery"]},
            "'height' where obs holds 'charge'",
        ),
    ],
)
def test_a_dictionary_of_doubtful_order_is_refused(given, message):
    with pytest.raises(tomrl.InputError, match=message):
        earns(LogWrapper(Panel()), **given)


def test_the_horizon_is_not_cut_to_the_step_on_which_random_actions_fail():
    class Hover(Lift):
        def step_env(self, key, state, action, params):
            obs, state, reward, _, info = super().step_env(key, state, action, params)
            return obs, state, reward, (state.time == 3) & (abs(state.height - 3) > 1e-3), info

    assert tomrl.from_gymnax(Hover(), up).horizon == 8
