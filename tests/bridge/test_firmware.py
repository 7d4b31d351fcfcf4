"""The emulated Crazyflie's parts, and the bridge's speed limit on them, stepped by hand."""

import math
import random

import numpy as np
import pytest

from tomrl.bridge.emulators.air import Air
from tomrl.bridge.emulators.airframe import Airframe
from tomrl.bridge.emulators.estimator import Estimator
from tomrl.bridge.emulators.safeguards import Safeguards
from tomrl.bridge.emulators.stabilizer import Stabilizer
from tomrl.bridge.hover import angles
from tomrl.bridge.speed_limit import limit_speed
from tomrl.scenarios import registry

CONSTANTS = registry.find("aerial-half").constants
NEWTONS = 0.12 / 65_535
HOVER = 0.03 * 9.81 / 4 / NEWTONS


def flown(command, seconds):
    """The state every 2 ms, from a hover, under `command(state)`: thrust and rates in rad/s."""
    body, stabilizer, states = Airframe(CONSTANTS, 0.03, (0, 0), 0), Stabilizer(), []
    body.position[2], body._rotors = 10.0, [math.sqrt(HOVER * NEWTONS)] * 4
    for step in range(round(500 * seconds)):
        if step % 10 == 0:
            thrust, *rates = command(np.array(body.state))
            setpoint = thrust, *np.degrees(rates).tolist()
        powers = stabilizer.powers(setpoint, (False, False), body.attitude, body.rates)
        body.step([NEWTONS * power for power in powers], (0, 0), 0.002)
        states.append(body.state)
    return np.array(states)


def test_yaw_trails_its_command_and_roll_hardly_does():
    """After 1 s at a steady rate, the angle that is missing gives the lag."""
    roll, _, _ = angles(flown(lambda _: (HOVER, 0.3, 0, 0), 1)[-1, 6:10])
    _, _, yaw = angles(flown(lambda _: (HOVER, 0, 0, 0.3), 1)[-1, 6:10])
    assert 1 - roll / 0.3 < 0.02
    assert 1 - yaw / 0.3 == pytest.approx(0.2, abs=0.04)


def test_thrust_comes_a_motors_lag_late():
    climb = flown(lambda _: (1.1 * HOVER, 0, 0, 0), 0.5)[:, 5]
    lost_to_drag = 0.01 / 0.03 * climb.sum() * 0.002
    assert 0.5 - (climb[-1] + lost_to_drag) / 0.981 == pytest.approx(0.072, abs=0.004)


def test_a_motor_stops_in_the_dead_band():
    level = (False, False), (1, 0, 0, 0), (0, 0, 0)
    powers = [Stabilizer().powers((thrust, 0, 0, 0), *level) for thrust in (6999, 7000, 65_000)]
    assert powers == [[0] * 4, [7000] * 4, [60_000] * 4]


def test_packets_are_lost_and_late_but_in_order():
    air, got = Air(0.1, 0.005, random.Random(0)), []
    for now in range(100_000):  # ms
        if now % 20 == 0:
            air.put(now / 1000, now)
        if (sent := air.take(now / 1000 + 0.0005)) is not None:
            got.append((sent, now - sent))
    sent, delays = np.transpose(got)
    assert (np.diff(sent) > 0).all()
    assert (len(sent) / 5000, delays.mean()) == pytest.approx((0.9, 5), rel=0.05)


@pytest.mark.parametrize(
    ("ending", "locked"),
    [
        (lambda guards: guards.arm(False), True),
        (lambda guards: setattr(guards, "heard", guards.uptime - 1), True),
        (lambda guards: setattr(guards, "fed", guards.uptime + 2), True),  # Even on the ground.
        (lambda guards: (guards.advance(2.1, False), guards.arm(False)), False),
    ],
)
def test_the_firmware_locks_after_a_careless_ending(ending, locked):
    guards = Safeguards()
    guards.advance(1, False)
    guards.arm(True)
    guards.heard = math.inf
    guards.advance(1, True)
    ending(guards)
    for _ in range(40):
        guards.advance(0.1, False)
    assert guards.locked == locked


@pytest.mark.parametrize(("deck", "x"), [("absolute", 3), ("flow", 1), ("none", 0)])
def test_each_source_has_its_own_idea_of_a_metre_from_x_2(deck, x):
    body, estimator = Airframe(CONSTANTS, 0.03, (2, 0), 0), Estimator(deck, random.Random(0))
    body.velocity[0] = 0.5
    for _ in range(200):
        body.position[0] += 0.005
        estimator.advance(0.01, body, kalman=True, blind=False)
    assert estimator.state(body)[0] == pytest.approx(x, abs=0.04)


def test_a_hard_tilt_is_eased_at_the_speed_limit_and_a_gentle_one_is_not():
    def dash(limit):
        def command(state):
            rates = np.array([0, 4 * (0.6 - angles(state[6:10])[1]), 0])
            return 1.1 * HOVER, *limit_speed(state, 1.1, rates, limit)

        return flown(command, 1.2)[:, 3]

    assert dash(99).max() > 3 and 0.95 < dash(1)[-1] <= dash(1).max() < 1.1
    cruising, rates = np.r_[0, 0, 1, 0.5, 0, 0, 1, np.zeros(6)], np.array([0.5, 0.5, 0.5])
    assert limit_speed(cruising, 1.0, rates, 1.0) is rates
