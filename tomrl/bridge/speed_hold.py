"""Gives a boat of unknown thrust curve the speed that the policy's torque has in simulation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Of the speed, the curve's slope and offset, and the current, in units of the scenario's top speed.
_DOUBT = np.array([1.0, 0.7, 0.25, 0.15, 0.15])  # At first.
_WANDER = np.array([0.02, 0.01, 0.01, 0.002, 0.002])  # In a second.
_FLATTEST = 0.3  # A boat that is held fast must not teach it that thrust does nothing.


class SpeedHold:
    """A Kalman filter of ds/dt = (slope × thrust + offset - s) / lag, and feedback on s.

    s is the speed through the water. GPS gives s along the heading plus the current, and turns tell
    the two apart. So a current still carries the boat, as it does in simulation.
    """

    def __init__(self, facts: Mapping[str, Any], max_thrust: float) -> None:
        self._top, self._lag = speed_law(facts)
        self._max_torque, self._cap = facts["action_limits"][1][0], math.floor(max_thrust)
        self._mean = self._top * np.array([0.0, 1.0, 0.0, 0.0, 0.0])
        self._covariance = np.diag((self._top * _DOUBT) ** 2)
        self._time, self._left = math.inf, 0.0
        self._thrust = self._wanted = self._expected = 0.0
        self._commands = self._capped = 0

    @property
    def capped_share(self) -> float:
        """Of the commands so far, which would have been above the cap."""
        return self._capped / max(self._commands, 1)

    def observe(self, time: float, heading: float, velocity: NDArray[Any], error: float) -> None:
        """`velocity` is east and north over the ground, give or take `error`, in m/s."""
        elapsed, self._time = max(time - self._time, 0.0), time
        self._left = left = math.exp(-elapsed / self._lag)
        step = np.eye(5)
        if self._commands:
            step[0, :3] = left, (1 - left) * self._thrust / 100, 1 - left
        mean = step @ self._mean
        covariance = step @ self._covariance @ step.T
        covariance += np.diag(elapsed * (self._top * _WANDER) ** 2)
        seen = np.array([[math.cos(heading), 0, 0, 1, 0], [math.sin(heading), 0, 0, 0, 1]])
        spread = seen @ covariance @ seen.T + error**2 * np.eye(2)
        gain = np.linalg.solve(spread, seen @ covariance).T
        self._mean = mean + gain @ (velocity - seen @ mean)
        self._covariance = covariance - gain @ spread @ gain.T
        simulated = self._wanted + left * (self._expected - self._wanted)
        self._expected = simulated if self._commands else self._mean[0]

    def thrust(self, torque: float) -> int:
        """In whole percent, for the policy's `torque` in Nm."""
        speed, slope, offset = self._mean[:3]
        self._wanted = self._top * torque / self._max_torque
        aim = self._wanted + self._left * (self._expected - speed)
        needed = round(100 * (aim - offset) / max(slope, _FLATTEST * self._top))
        self._commands, self._capped = self._commands + 1, self._capped + (needed > self._cap)
        self._thrust = thrust = min(max(needed, 0), self._cap)
        return int(thrust)


def speed_law(facts: Mapping[str, Any]) -> tuple[float, float]:
    """The simulated boat's top speed in m/s and its lag in s.

    An older file does not state them, but its recorded steps obey them.
    """
    if "max_speed" in facts:
        return facts["max_speed"], facts["speed_lag"]
    rows = np.array([[state[3], action[0]] for state, _, _, action, _ in facts["records"]])
    free = rows[1:, 0] > 0  # A collision stops the boat.
    left, push = np.linalg.lstsq(rows[:-1][free], rows[1:, 0][free])[0]
    top = push * facts["action_limits"][1][0] / (1 - left)
    return float(top), -facts["step_seconds"] / math.log(max(left, 1e-9))
