import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax.wrappers import LogWrapper

import tomrl
from tomrl.scenarios.custom.task_check import _check_shapes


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
    _check_shapes(task := tomrl.from_gymnax(env, lambda public: law))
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
