import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl.scenarios.marine import definition as lake_map
from tomrl.scenarios.marine.dynamics import Boat, Lake
from tomrl.scenarios.vehicles import geometry

LAKE = Lake.create(lake_map.marine())
CALM = LAKE.replace(constants=LAKE.constants | {"drift": jnp.zeros(())})


def step(x, y, heading, speed, torque, steering, time=0, arrival=-1):
    boat = Boat(jnp.array([x, y]), jnp.array(heading), jnp.array(speed), time, jnp.array(arrival))
    return CALM.step(boat, jnp.array([torque, steering]), jax.random.key(0))


def test_one_step_by_hand():
    boat, _ = step(25.0, 0.0, 0.0, 0.6, 85.0, 2.0)
    speed = 1.03 - 0.43 / np.e
    expected = [25 + (0.6 + speed) * np.cos(0.5), (0.6 + speed) * np.sin(0.5), 1.0, speed]
    np.testing.assert_allclose(LAKE.public(boat), expected, rtol=1e-5)


def test_the_boat_turns_the_short_way_round():
    assert step(25.0, 0.0, 0.1, 0.6, 40.0, 6.0)[0].heading == pytest.approx(6.0, abs=1e-5)


@pytest.mark.parametrize("x", [34.0, 8.0], ids=["shore", "fountain"])
def test_a_collision_stops_the_boat_where_it_was(x):
    boat, outcome = step(x, 4.0, 0.0, 1.0, 85.0, 0.0)
    assert (boat.position.tolist(), boat.speed, outcome.score) == ([x, 4.0], 0, -5)


def test_the_goal_latches_and_pays_once():
    boat, outcome = step(3.0, 14.0, np.pi, 1.0, 85.0, np.pi, time=39)
    assert (boat.arrival, outcome.score) == (40, 0)
    _, outcome = step(1.0, 14.0, np.pi, 1.0, 85.0, np.pi, time=40, arrival=40)
    assert outcome.score == pytest.approx(100 * 0.995**40, rel=1e-5)
    boat, outcome = step(1.0, 14.0, np.pi, 0.0, 0.0, np.pi, time=41, arrival=40)
    assert (boat.arrival, outcome.score, outcome.reward) == (40, 0, 0)


def test_the_lane_keeps_to_the_ellipse():
    phase = np.linspace(0, 2 * np.pi, 2001)
    points = np.stack([30 * np.cos(phase), 20 * np.sin(phase)], axis=1)
    bearing = jax.vmap(geometry.locate, (None, 0))(LAKE.lane, points)
    tangent = np.arctan2(20 * np.cos(phase), -30 * np.sin(phase))
    assert np.abs(bearing.offset).max() < 0.05
    assert np.abs(geometry.wrap_angle(bearing.tangent - tangent)).max() < 0.02


def test_the_reference_by_hand():
    reference = LAKE.reference(jnp.array([0.0, 15.0, 0.0, 0.6]))  # 5 m inside the lane.
    torque, steering = LAKE.limit(reference.action(reference.mean))
    assert (torque, steering) == pytest.approx((85 * 0.6 / 1.03, 0.75 * np.pi), abs=0.02)
    np.testing.assert_allclose(reference.std, [0.25, 0.08])


def test_the_start():
    boats = jax.vmap(LAKE.reset)(jax.random.split(jax.random.key(0), 4000))
    phase = np.arctan2(boats.position[:, 1] / 20, boats.position[:, 0] / 30)
    assert (phase.mean(), phase.std()) == pytest.approx((-0.6, 0.1 * np.pi / 3**0.5), abs=0.01)
    offsets = jax.vmap(geometry.locate, (None, 0))(LAKE.lane, boats.position).offset
    assert offsets.std() == pytest.approx(0.5, abs=0.02)


def test_a_stored_lake_is_the_same_lake():
    stored = lake_map.LakeMap.from_arrays(lake_map.marine().to_arrays())
    assert stored.matches(lake_map.marine())
