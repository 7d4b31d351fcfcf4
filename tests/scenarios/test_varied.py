import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.errors import InputError
from tomrl.scenarios import registry
from tomrl.scenarios.options import Variation

KEYS = jax.random.split(jax.random.key(0), 2000)


def varied(name, **settings):
    return registry.find(name).build().varied(Variation(**settings))


@jax.jit
def after(scenario, action):
    def run(key):
        step = lambda state, key: (scenario.step(state, action, key)[0], None)  # noqa: E731
        return jax.lax.scan(step, scenario.reset(key), jax.random.split(key, 3))[0]

    return jax.vmap(run)(KEYS)


def test_a_boat_twenty_percent_off_by_hand():
    trips = after(varied("marine", mismatch=0.2), jnp.array([85.0, 1.5]))
    mass, drag, lag, flow = map(np.asarray, trips.conditions)
    np.testing.assert_allclose(np.unique([mass, drag, lag, 1 + flow[:, 0]]), [0.8, 1.2], rtol=1e-6)
    top, free = 1.03 / drag, trips.truth.position[:, 0] < 31
    expected = top + (0.6 - top) * np.exp(-6 / (2 * lag * mass / drag))
    np.testing.assert_allclose(trips.truth.speed[free], expected[free], rtol=1e-5)
    heading = np.asarray(trips.truth.heading)
    ground = expected[:, None] * np.stack([np.cos(heading), np.sin(heading)], axis=1) + 0.25 * flow
    np.testing.assert_allclose(trips.measured[free, 3], np.hypot(*ground[free].T), rtol=1e-5)


def test_a_heavier_craft_sinks_and_the_wind_carries_it():
    trips = after(varied("aerial-half", randomise=0.2), jnp.array([0.03 * 9.81, 0, 0, 0]))
    assert np.ptp(trips.conditions.mass) == pytest.approx(0.4, abs=0.01)
    assert np.corrcoef(trips.conditions.mass, trips.measured[:, 2])[0, 1] < -0.8
    assert np.corrcoef(trips.conditions.flow[:, 1], trips.measured[:, 4])[0, 1] > 0.4


def test_sensor_noise_changes_what_is_seen_and_not_what_is():
    noisy = after(varied("marine", sensor_noise=2.0), jnp.array([50.0, 1.5]))
    clean = after(varied("marine", sensor_noise=1e-9), jnp.array([50.0, 1.5]))
    np.testing.assert_array_equal(noisy.truth.position, clean.truth.position)
    errors = (noisy.measured - clean.measured).std(axis=0)
    np.testing.assert_allclose(errors, [0.6, 0.6, 0.06, 0.06], rtol=0.06)


def test_only_vehicles_vary(tmp_path):
    with pytest.raises(InputError, match="boats and quadrotors"):
        tomrl.train(tmp_path, scenario="corridor", randomise=0.1)


@pytest.mark.report
@pytest.mark.slow
def test_the_same_learner_trains_a_randomised_quadrotor(tmp_path, tiny):
    chosen = tiny | {"updates": 400, "seeds": 1, "randomise": 0.2, "sensor_noise": 1.0}
    results = tomrl.train(tmp_path, scenario="aerial-quadrant", **chosen)
    assert (results["horizon"], results["law"]["gaps"][0]) == (350, 20)
    assert results["seeds"][0]["kl"] > 0
    assert "randomise 0.2, sensor_noise 1" in (tmp_path / "report.html").read_text()
