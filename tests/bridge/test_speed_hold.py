import math

import numpy as np
import pytest

import tomrl
from tomrl.bridge.speed_hold import SpeedHold, speed_law
from tomrl.scenarios import registry

FACTS = registry.find("marine").robot_facts()


def sail(curve, current=(0, 0), cap=70):
    """Round a circle, under torques that change every 2 s: the speed's errors, and the thrusts."""
    hold, chance = SpeedHold(FACTS, cap), np.random.default_rng(0)
    speed, expected, left, errors, thrusts = 0.0, 0.0, math.exp(-0.2 / 2), [], []
    for torque in np.repeat(chance.uniform(30, 70, 100), 10):
        heading = 0.01 * len(errors)
        velocity = speed * np.array([np.cos(heading), np.sin(heading)]) + current
        hold.observe(0.2 * len(errors), heading, velocity + chance.normal(0, 0.03, 2), 0.05)
        thrusts.append(hold.thrust(torque))
        speed += (1 - left) * (curve(thrusts[-1] / 100) - speed)
        expected += (1 - left) * (1.03 * torque / 85 - expected)
        errors.append(speed - expected)
    return np.abs(errors), thrusts, hold


@pytest.mark.parametrize(
    "curve", [lambda u: 1.3 * u, lambda u: 3 * u**0.5, lambda u: 2 * max(u - 0.15, 0)]
)
def test_the_speed_is_the_simulated_one_whatever_the_thrust_curve(curve):
    errors, _, hold = sail(curve)
    assert errors[50:].mean() < 0.02 and hold.capped_share < 0.05


def test_a_current_still_carries_the_boat():
    """Holding the speed over the ground would be 0.13 m/s off through the water."""
    assert sail(lambda u: 2 * u, current=(0.2, 0))[0][500:].mean() < 0.03


def test_a_slow_boat_stays_under_the_cap_and_says_so():
    _, thrusts, hold = sail(lambda u: 0.6 * u, cap=55.9)
    assert max(thrusts) == 55 and hold.capped_share > 0.9


def test_an_older_files_records_give_its_speed_law(policies):
    facts = tomrl.runtime.load(policies["marine"]).metadata
    assert "max_speed" not in facts
    assert speed_law(facts) == pytest.approx((1.03, 2.0), rel=1e-4)
