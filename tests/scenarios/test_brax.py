import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.envs import Env, State, Wrapper, training

import tomrl
from tomrl.scenarios.custom.task_check import check_task


def pushing(mean):
    return lambda obs: tomrl.ClippedGaussian(mean, 0.001, -3.0, 3.0)


class Winch(Env):
    """Its motor takes -3..3, and a step earns the pull. The episode ends at a height of 5."""

    observation_size, action_size, backend, sys = 1, 1, "none", 1.0

    def reset(self, rng):
        zero = jnp.zeros(())
        return State(zero, zero[None], zero, zero, {}, {"rng": rng, "wear": 0})

    def step(self, state, action):
        state.info["rng"] = jax.random.split(state.info["rng"])[0]
        state.info["wear"] += 0.25
        x = state.pipeline_state + action[0]
        return state.replace(
            pipeline_state=x, obs=x[None], reward=action[0], done=jnp.float32(x > 5)
        )


class Doubled(Wrapper):
    def step(self, state, action):
        state = self.env.step(state, action)
        return state.replace(reward=2 * state.reward)


class DoublingAutoReset(Doubled):
    """Its name has it taken off, though it changes the reward."""


class Rewind(Wrapper):
    def step(self, state, action):
        state = self.env.step(state, action)
        return state.replace(obs=state.obs * (1 - state.done))


def batched(env):
    return training.EvalWrapper(
        training.AutoResetWrapper(training.VmapWrapper(training.EpisodeWrapper(env, 2, 1), 4096))
    )


@pytest.mark.parametrize(
    ("wrap", "score"), [(lambda env: env, 6), (lambda env: batched(Doubled(env)), 12)]
)
def test_a_motor_gets_all_of_the_references_range(wrap, score):
    trial = check_task(tomrl.from_brax(wrap(Winch()), pushing(2.0), horizon=10))
    assert (trial.score, trial.longest) == (pytest.approx(score, abs=0.01), 3)


def test_a_dictionary_without_an_entry_state_is_read_in_the_order_given():
    class Dials(Wrapper):
        def reset(self, rng):
            return self.shown(self.env.reset(rng))

        def step(self, state, action):
            return self.shown(self.env.step(state, action))

        def shown(self, state):
            height = state.pipeline_state
            return state.replace(obs={"rope": {"out": 9 - height, "in": height}, "load": 7.0})

    with pytest.raises(tomrl.InputError, match=r"obs_key=\['rope.out', 'rope.in'\]"):
        tomrl.from_brax(Dials(Winch()), pushing(2.0), horizon=10, obs_key="rope")
    task = tomrl.from_brax(Dials(Winch()), pushing(2.0), horizon=10, obs_key=["rope.out", "load"])
    assert task.public(task.reset(jax.random.key(0))).tolist() == [9, 7]


def test_a_field_that_starts_as_a_whole_number_keeps_its_fractions():
    def goal(before, after):
        return tomrl.Step(after.info["wear"] - before.info["wear"])

    assert check_task(tomrl.from_brax(Winch(), pushing(2.0), horizon=10, goal=goal)).score == 0.75


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (DoublingAutoReset, r"DoublingAutoReset\(Winch\) .* step 1 its reward is .*adapter's is"),
        (Rewind, r"Rewind\(Winch\) restarts an episode by itself"),
        (
            lambda env: training.wrap(env, randomization_fn=lambda sys: (jnp.ones(4), 0)),
            "DomainRandomizationVmapWrapper gives each place in a batch a model",
        ),
    ],
)
def test_a_wrapper_whose_work_would_be_lost_is_named(wrap, message):
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.from_brax(wrap(Winch()), pushing(2.0), horizon=10)


@pytest.mark.parametrize(("name", "actions"), [("marine", 2), ("aerial-half", 4), ("corridor", 3)])
def test_scenarios_run_under_braxs_own_wrappers(name, actions):
    env = tomrl.to_brax(name)
    assert isinstance(env, Env)
    assert env.action_size == actions
    wrapped = training.wrap(env, episode_length=1000)

    def step(state, _):
        state = wrapped.step(state, jnp.zeros((3, actions)))
        return state, (state.done, state.obs, state.metrics["collision"])

    start = jax.jit(wrapped.reset)(jax.random.split(jax.random.PRNGKey(0), 3))
    done, obs, collision = jax.lax.scan(step, start, length=360)[1]
    assert done[:, 0].argmax() + 1 == {"marine": 300, "aerial-half": 350, "corridor": 30}[name]
    assert obs.shape == (360, 3, env.observation_size)
    assert not collision.any()


@pytest.mark.slow
def test_an_mjx_environment_becomes_a_task():
    from experiments.pendulum import pendulum

    task = pendulum()

    @jax.jit
    def episode(push):
        def step(state, _):
            state, earned = task.step(state, task.reference(state.obs).centre[None] + push, None)
            return state, (state.obs, earned)

        return jax.lax.scan(step, task.reset(jax.random.key(0)), length=100)[1]

    obs, earned = episode(0.0)
    assert np.abs(obs[-1]).max() < 0.02
    assert not earned.collision.any()
    obs, earned = episode(2.0)  # It falls, pays for that once, and stays where it fell.
    assert earned.collision.sum() == 1
    np.testing.assert_array_equal(obs[50], obs[-1])
    assert not earned.reward[50:].any()


def test_a_wrapped_environment_with_a_dictionary_shows_its_fall_and_not_a_restart():
    class Ramp(Env):
        observation_size, action_size, backend = None, 1, "none"

        def reset(self, rng):
            zero = jnp.zeros(())
            return State(zero, {"state": zero[None], "privileged": jnp.zeros(3)}, zero, zero)

        def step(self, state, action):
            x = state.obs["state"] + action
            return state.replace(
                obs=state.obs | {"state": x}, reward=x[0], done=jnp.float32(x[0] > 4)
            )

    wrapped = training.wrap(Ramp(), episode_length=2, action_repeat=2)
    task = tomrl.from_brax(wrapped, pushing(0.0), horizon=6)
    state, shown = task.reset(jax.random.key(0)), []
    for _ in range(6):
        state, earned = task.step(state, jnp.full(1, 0.75), None)
        shown.append([task.public(state).item(), earned.reward.item()])
    assert shown == [[1.5, 2.25], [3, 5.25], [4.5, 8.25], [4.5, 0], [4.5, 0], [4.5, 0]]
    with pytest.raises(tomrl.InputError, match="obs_key: 'stat' is not known"):
        tomrl.from_brax(wrapped, pushing(0.0), horizon=6, obs_key="stat")
