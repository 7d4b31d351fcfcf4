"""Where a Crazyflie gets its position from, and whether its estimate can be believed."""

import collections
import math
from collections.abc import Sequence

import numpy as np

from tomrl.bridge.datagrams import PosePort
from tomrl.bridge.radio import Radio

VARIANCES = tuple(f"kalman.var{name}" for name in ("PX", "PY", "PZ", "X", "Y"))
PERIOD_MS = 200
CAPTURE, FLOW = "motion capture", "Flow deck"
# An absolute source comes before a relative one. Some decks have had two names.
_DECKS = {
    "deck.bcLighthouse4": "Lighthouse deck",
    "deck.bcLoco": "Loco deck",
    "deck.bcDWM1000": "Loco deck",
    "deck.bcFlow2": FLOW,
    "deck.bcFlow": FLOW,
}
_SAMPLES, _STEADY = 10, 0.001  # Bitcraze's test of the velocity's variances, in (m/s)².
_VAGUE = 0.25  # m², of x or y.
_POSE_SECONDS = 0.5


class Positioning:
    def __init__(self, radio: Radio, poses: PosePort | None) -> None:
        self._radio, self._poses = radio, poses
        self._variances: collections.deque[Sequence[float]] = collections.deque(maxlen=_SAMPLES)
        self._forwarding, self._posed = False, -math.inf
        self.source: str | None = None

    def connect(self) -> None:
        fitted = (deck for name, deck in _DECKS.items() if self._radio.parameter(name))
        self.source = CAPTURE if self._poses else next(fitted, None)
        if self.source:
            self._radio.stream(VARIANCES, PERIOD_MS, lambda _, row: self._variances.append(row))

    def begin(self) -> None:
        """Call it as the estimator is reset."""
        self._variances.clear()
        self._forwarding = True

    def forward(self, time: float) -> None:
        """Passes on the newest pose from motion capture. `time` is the craft's."""
        if self._poses and (pose := self._poses.take()) and self._forwarding:
            self._radio.send_pose(pose)
            self._posed = time

    def doubt(self, time: float) -> str | None:
        """Why the estimate is no position now, if it is none."""
        if self._poses and time > self._posed + _POSE_SECONDS:
            return f"no pose comes from motion capture{self._poses.complaint}"
        # A Flow deck only counts its way from the start, so it never knows x and y any better.
        if self.source != FLOW and not all(max(row[3:]) < _VAGUE for row in self._rows()[-1:]):
            return f"its {self.source} gives no position"
        return None

    def settled(self, time: float) -> bool:
        rows = self._rows()
        steady = len(rows) == _SAMPLES and np.ptp(rows, axis=0)[:3].max() < _STEADY
        return bool(steady) and not self.doubt(time)

    def _rows(self) -> list[Sequence[float]]:
        return list(self._variances.copy())  # Another thread appends.
