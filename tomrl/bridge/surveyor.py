"""The SeaRobotics Surveyor, in heading hold, over its NMEA port."""

import collections
import contextlib
import logging
import math
import select
import socket
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.bridge import link, nmea
from tomrl.bridge.declination import Declination
from tomrl.bridge.link import Clock, Fault, Frame
from tomrl.bridge.settings import Serving, address
from tomrl.bridge.speed_hold import SpeedHold, speed_law
from tomrl.scenarios.marine.outline import plane
from tomrl.scenarios.vehicles import stopping

_SECONDARY = 2  # The operator that this port is.
_OPERATORS = {1: "the shore station", 3: "the backup link", 5: "the RC transmitter"}
_OPERATORS[6] = "obstacle avoidance"
_BASELINE = 1.0  # s between the two fixes that give a speed, where the boat sends none.
_SEND_SECONDS = 1.0
# A guess at the error in m of each quality of fix, for each unit of HDOP. Quality 6 is dead
# reckoning, 7 typed in and 8 simulated, so those are no measurements.
_MEASURED = {1: 2.5, 2: stopping.DIFFERENTIAL_ERROR, 3: 2.5, 4: 0.1, 5: 0.5, 9: 1.0}
_USUAL_HDOP = 1.5
_UNMEASURED = ("N", "E", "M", "S")  # The same among a speed's modes.
_SPEED_ERROR, _FIXES_ERROR = 0.05, 0.3  # m/s, of the receiver's speed and of one from two fixes.
_OFTEN = 0.25

_log = logging.getLogger(__name__)


class Surveyor:
    stale_seconds, launch_seconds = 2.0, 0.0

    def __init__(self, url: str, facts: Mapping[str, Any], chosen: Serving) -> None:
        self._address, self._chosen = address(url, "surveyor", "robot"), chosen
        self._plane = plane(chosen.place(facts["origin"]))
        self._hold = SpeedHold(facts, chosen.max_thrust)
        self._lag, self._declination = speed_law(facts)[1], Declination(chosen.declination)
        self._standby = nmea.sentence("PSEAC", "L", "0", "0", "0", "")
        self._stream, self._clock = nmea.Stream(), Clock(86_400)
        self._socket: socket.socket | None = None
        self._fixes: collections.deque[tuple[float, float, float]] = collections.deque(maxlen=256)
        self._compass = self._speed = (math.nan, -math.inf)  # Each with the time when it came.
        self._course = math.nan  # Over the ground; it comes with the speed.
        self._velocity, self._fix_error = np.zeros(2), math.inf
        self._yielded = self._lost = False

    def connect(self, seconds: float, alert: Callable[[], None]) -> None:
        try:
            self._socket = self._open(seconds)
        except OSError as error:
            raise Fault(
                f"no Surveyor answers at {self._address[0]}:{self._address[1]}: {error}"
            ) from None

    def read(self, seconds: float) -> Frame | None:
        assert self._socket is not None
        if not select.select([self._socket], [], [], seconds)[0]:
            return None
        try:
            data = self._socket.recv(2**20)
        except OSError:
            data = b""
        if not data:
            self._lost = True
            raise Fault("the link was lost")
        now = link.now()
        fixed = [self._take(fields, now) for fields in self._stream.feed(data)]
        (compass, aimed), (speed, logged) = self._compass, self._speed
        if not any(fixed) or math.isnan(compass):
            return None
        at, x, y = self._fixes[-1]
        if not self._declination.is_known(at):
            return None
        heading, course = nmea.heading(compass, self._declination.degrees), self._course
        error = _SPEED_ERROR
        if now - logged > self.stale_seconds:
            (speed, course), error = self._motion_between_fixes(), _FIXES_ERROR
        elif math.isnan(course):
            course, error = self._motion_between_fixes()[1], _FIXES_ERROR
        self._velocity = speed * np.array([math.cos(course), math.sin(course)])
        self._hold.observe(at, heading, self._velocity, error)
        return Frame(np.array([x, y, heading, speed]), at, aimed)

    def locate(self) -> None:
        """Its fixes need only the lake's origin."""

    def stopping(self, frame: Frame) -> tuple[NDArray[Any], float]:
        """It coasts along its course over the ground, which a wrong compass does not falsify."""
        overrun = (stopping.BOAT_REACTION + self._lag) * self._velocity
        return np.append(overrun, 0), stopping.BOAT_RADIUS + self._fix_error

    def arm(self) -> None:
        """The boat obeys as soon as the shore station hands it over."""

    def launch(self, frame: Frame) -> None:
        """It is afloat already."""

    def command(self, action: NDArray[Any]) -> None:
        assert self._socket is not None
        thrust = self._hold.thrust(action[0])
        course = round(nmea.compass(action[1], self._declination.degrees)) % 360
        try:
            self._socket.sendall(nmea.sentence("PSEAC", "C", str(course), str(thrust), "", ""))
        except OSError:
            self._lost = True
            raise Fault("the link was lost") from None

    def close(self) -> str:
        if self._socket is None:
            return "Nothing was sent."
        with self._socket:
            if self._chosen.dry_run:
                return "Nothing was sent."
            if self._yielded:
                return "The boat was left to its operator."
            if not self._lost and self._send_standby(self._socket):
                return "The boat was put in standby."
        # The boat keeps its last thrust when a link drops, so a new one is worth a try.
        with contextlib.suppress(OSError), self._open(_SEND_SECONDS) as fresh:
            if self._send_standby(fresh):
                return "The boat was put in standby over a new link."
        return "STANDBY COULD NOT BE SENT: the boat may be under way. Take control of it."

    def report(self) -> dict[str, Any]:
        if (share := self._hold.capped_share) > _OFTEN:
            _log.warning(
                "--max_thrust held back %.0f%% of the commands: the boat was slower than the "
                "policy expects.",
                100 * share,
            )
        return {"capped_share": share} | self._declination.report()

    def _open(self, seconds: float) -> socket.socket:
        opened = socket.create_connection(self._address, seconds)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        opened.settimeout(_SEND_SECONDS)
        return opened

    def _send_standby(self, stream: socket.socket) -> bool:
        try:
            stream.sendall(self._standby)
        except OSError:
            return False
        # Closing with unread data resets the connection, which can discard the command.
        deadline = time.monotonic() + _SEND_SECONDS / 2
        with contextlib.suppress(OSError):
            stream.shutdown(socket.SHUT_WR)
            stream.settimeout(_SEND_SECONDS / 2)
            while stream.recv(2**16) and time.monotonic() < deadline:
                pass
        return True

    def _take(self, fields: list[str], now: float) -> bool:
        """Notes one sentence, and says whether it was a fix."""
        name = fields[0]
        if name == "PSEAA" and abs(magnetic := nmea.number(fields[3])) <= 360:
            self._compass = magnetic, now
        elif name[2:] == "VTG" and fields[9] not in _UNMEASURED:
            self._declination.hear(nmea.number(fields[1]), nmea.number(fields[3]))
            if (knots := nmea.number(fields[5])) >= 0:
                self._speed = knots * nmea.KNOT, now
                self._course = nmea.heading(nmea.number(fields[1]), 0)
        elif name == "PSEAD" and (operator := nmea.number(fields[8])) >= 0:
            if operator != _SECONDARY and not self._chosen.dry_run:
                self._yielded = True
                raise Fault(f"{_OPERATORS.get(int(operator), 'another operator')} is in control")
        elif name[2:] == "GGA" and (quality := nmea.number(fields[6])) in _MEASURED:
            latitude = nmea.degrees(fields[2], fields[3], "NS")
            longitude = nmea.degrees(fields[4], fields[5], "EW")
            if abs(latitude) <= 90 and abs(longitude) <= 180:
                at = self._clock.read(nmea.seconds(fields[1]), now)
                self._fixes.append((at, *self._plane(longitude, latitude)))
                hdop = nmea.number(fields[8])
                self._fix_error = _MEASURED[int(quality)] * (hdop if hdop > 0 else _USUAL_HDOP)
                return True
        return False

    def _motion_between_fixes(self) -> tuple[float, float]:
        """The speed and the course."""
        at, x, y = self._fixes[-1]
        earlier = (fix for fix in reversed(self._fixes) if at - fix[0] >= _BASELINE - 1e-6)
        then, *place = next(earlier, (at - 1, x, y))
        return math.dist((x, y), place) / (at - then), math.atan2(y - place[1], x - place[0])
