"""Worlds whose true difference from the simulator is known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.adaptation import dynamics
from tomrl.adaptation.trials import Mishaps
from tomrl.scenarios import registry
from tomrl.scenarios.adapted.definition import AdaptedTask
from tomrl.scenarios.adapted.world import term_values
from tomrl.scenarios.custom.dynamics import Custom
from tomrl.scenarios.options import Changes

PUCK = registry.find("linear-puck")
FORCE = PUCK.B @ np.array([[-0.6, -0.8, 0, 0], [0.8, -0.6, 0, 0]])


@pytest.fixture(scope="module")
def pushed():
    return dataclasses.replace(PUCK, A=PUCK.A + FORCE).build()


def cart(drag=0.2, push=lambda x: 0.0):
    """Its state is a dictionary, and a look shows that in other units."""

    def step(state, action, key, drag):
        x, noise = state["x"], 0.02 * jax.random.normal(key)
        return {"x": (1 - drag) * x + action[0] + push(x) + noise}, tomrl.Step(x)

    task = tomrl.Task(
        horizon=40,
        state_names=["cm"],
        action_names=["move"],
        reset=lambda key: {"x": jax.random.normal(key)},
        step=step,
        public=lambda state: 100 * state["x"][None],
        reference=lambda cm: tomrl.ClippedGaussian(0.0, 0.5, -3.0, 3.0),
        parameters={"drag": drag},
    )
    return Custom.unscaled(task)


def values(scenario, world):
    """Each parameter's fitted value, and the ends of its interval of four standard errors."""
    margin = 4 * np.linalg.norm(world.shift_root, axis=1)
    shifts = np.transpose([world.shift, world.shift - margin, world.shift + margin])
    return np.transpose([p.at(s, np) for p, s in zip(scenario.parameters, shifts, strict=True)])


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("marine", Changes(flow_x=0.15, flow_y=-0.1, drag_change=0.3, lag_change=-0.3)),
        pytest.param(
            "aerial-half",
            Changes(flow_x=0.8, flow_y=-0.5, mass_change=0.25),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_vehicles_parameters_are_found(name, changes, flown):
    nominal = registry.find(name).build()
    fit = dynamics.fit(nominal, flown(nominal.changed(changes), 3))
    (value, low, high), true = values(nominal, fit.world), [*changes.factors, *changes.flow]
    assert fit.changed and (low < true).all() and (true < high).all()
    np.testing.assert_allclose(value[3:], changes.flow, rtol=0.2)
    assert not fit.world.weights.size and (fit.after < 1.1 * fit.noise + 1e-3).all()


def test_a_simulator_that_is_right_is_left_alone(flown):
    nominal = PUCK.build()
    fits = [dynamics.fit(nominal, flown(nominal, 20, seed)) for seed in range(8)]
    assert not any(fit.changed for fit in fits)


def test_a_force_that_no_parameter_explains_becomes_the_residual(pushed, flown):
    fit = dynamics.fit(PUCK.build(), flown(pushed, 20))
    states = 0.1 * np.random.default_rng(0).normal(size=(200, 4))
    found = term_values(fit.world, np.pad(states, ((0, 0), (0, 2)))) @ fit.world.weights.T
    true = states @ FORCE.T
    assert fit.changed and np.linalg.norm(found - true) < 0.25 * np.linalg.norm(true)
    assert (fit.after[2:] < 0.9 * fit.before[2:]).all()

    # Stored and read again, it is a simulator that further steps of that world agree with.
    stored = registry.from_arrays(registry.to_arrays(task := AdaptedTask(PUCK, fit.world)))
    assert stored.matches(task) and not stored.matches(
        AdaptedTask(PUCK, fit.world._replace(slack=9))
    )
    assert not dynamics.fit(stored.build(), flown(pushed, 20, seed=1)).changed


def test_each_episode_draws_its_world_from_the_fits_uncertainty(pushed, flown):
    world = dynamics.fit(PUCK.build(), flown(pushed, 20)).world
    scenario, keys = AdaptedTask(PUCK, world).build(), jax.random.split(jax.random.key(0), 2000)
    drawn = jax.jit(jax.vmap(scenario.reset))(keys).weights
    deviations = np.linalg.norm(world.weight_roots, axis=2)
    np.testing.assert_allclose(drawn.std(axis=0), deviations, rtol=0.1, atol=1e-6)
    one = jax.jit(jax.vmap(scenario.settled(keys[0]).reset))(keys).weights
    assert not np.ptp(one, axis=0).any() and not np.allclose(one[0], world.weights)


def test_a_task_of_ones_own_gets_its_parameter_fitted(flown):
    fit = dynamics.fit(nominal := cart(), flown(cart(drag=0.35), 4))
    assert fit.changed and values(nominal, fit.world)[0] == pytest.approx(0.35, abs=0.01)


@pytest.mark.slow
def test_a_curved_force_is_predicted_on_held_out_steps(flown):
    fit = dynamics.fit(cart(), flown(cart(push=lambda x: 0.3 * jnp.sin(2 * x)), 20))
    assert fit.before > 15 and fit.after < 4  # In cm, and the noise is 2.


def test_glitches_move_nothing(flown):
    steps = flown(nominal := PUCK.build(), 20)
    steps.state[::4, 20] += 50
    fit = dynamics.fit(nominal, steps)
    assert not fit.changed and fit.left_out == 10


def test_errors_of_measurement_are_told_from_disturbances(flown):
    steps = flown(nominal := PUCK.build(), 20)
    steps.state[..., 0] += 0.03 * np.random.default_rng(0).normal(size=steps.token.shape)
    world = dynamics.fit(nominal, steps).world
    assert world.sensor == pytest.approx([0.03, 0, 0, 0], abs=0.008)


def test_steps_that_say_nothing_of_this_robot_are_refused(flown):
    steps = flown(nominal := PUCK.build(), 20)
    shuffled = np.random.default_rng(0).permutation(steps.state, axis=1)
    with pytest.raises(tomrl.InputError, match="explains nothing"):
        dynamics.fit(nominal, steps._replace(state=10 * shuffled))
    with pytest.raises(tomrl.InputError, match="too few steps: the logs have 20"):
        dynamics.fit(nominal, steps._replace(logged=steps.logged & (np.arange(48) < 2)))


def test_mishaps_are_compared_episode_by_episode():
    usual = np.arange(1000) < 300
    assert Mishaps.of(np.arange(1000) < 320, usual) == (0.32, 0.3, True)
    assert not Mishaps.of(np.arange(1000) >= 680, usual).more
    assert not Mishaps.of(np.arange(1000) < 100, usual).more
