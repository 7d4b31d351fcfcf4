"""A Surveyor's NMEA server."""

import contextlib
import math
import socket
from typing import Any

import jax
import numpy as np
from jax import Array

from tomrl.belief.laws import GapLaw
from tomrl.bridge import nmea
from tomrl.bridge.emulators.base import Emulator
from tomrl.bridge.settings import Emulation
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.marine.outline import plane
from tomrl.scenarios.vehicles.vehicle import Vehicle

_START = 86_400 - 60  # s. The clock passes midnight in every episode.
_STRAY = 30_000.0  # m, which is off any lake.
# Nobody has published the thrust curve. This guess is unlike the scenario's straight line.
_DEAD_BAND, _EXPONENT, _TOP_SPEED = 5.0, 0.7, 2.0  # %, and the last in the scenario's top speeds.


class SurveyorEmulator(Emulator):
    """The boat waits at its start until it is first told to move. A dropped link stops nothing."""

    robot = scheme = "surveyor"
    socket_kind = socket.SOCK_STREAM

    def __init__(self, definition: Definition, law: GapLaw, chosen: Emulation) -> None:
        lake: Any = definition.build()
        lake = lake.changed(chosen)
        self.tick = float(lake.constants["step_seconds"]) / 10
        self._plane, self._stream = plane(chosen.place(definition.place)), nmea.Stream()
        self._limits = {name: float(value) for name, value in lake.constants.items()}
        self.top_speed = chosen.top_speed or _TOP_SPEED * self._limits["max_speed"]
        self._client: socket.socket | None = None
        self.order, self._turn_rate, self._dropped = ("L", 0.0, 0.0, 0.0), 0.0, False
        super().__init__(lake, law, chosen)
        self._goal = lake.goal.tolist()
        for _ in range(2):  # Compiles for a first state and a later one, before anyone waits.
            self._advance(0.0, 0.0, 0.0)
        self.socket.listen()

    def place(self, state: Any) -> Any:
        return state._replace(speed=np.float32(0))

    def sockets(self) -> list[socket.socket]:
        return [*([self._client] if self._client else []), self.socket]

    def receive(self, ready: socket.socket) -> None:
        if ready is self.socket:
            self._hang_up()
            self._client, self._stream = self.socket.accept()[0], nmea.Stream()
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client.settimeout(1.0)
            if self.order[0] == "L":  # A boat that is under way carries on.
                self.restart()
                self._dropped = False
            return
        data = b""
        with contextlib.suppress(OSError):
            data = ready.recv(2**16)
        if not data:
            self._hang_up()
        for fields in self._stream.feed(data):
            if fields[0] == "PSEAC":
                self._obey(fields)

    def publish(self) -> bool:
        if self.failing("disconnect") and not self._dropped:
            self._dropped = True
            self._hang_up()
        if self._client is None or self.failing("silence"):
            return False
        data = b"".join(self._sentences())
        if self.failing("garble"):  # A fix that has lost a bit, and noise.
            data = self._fix(_STRAY).replace(b",2,11,", b",2,10,") + b"\xff$GP\r\n" + data
        try:
            cut = self.episode.ticks * 37 % len(data) if self.failing("garble") else 0
            for part in (data[:cut], data[cut:]):
                self._client.sendall(part)
        except OSError:
            self._hang_up()
        return not (self.failing("no_fix") or self.failing("false_fix"))

    def move(self) -> None:
        if self.episode.began == math.inf:
            return
        (mode, course, thrust, difference), limits = self.order, self._limits
        steering, rate = nmea.heading(course, self.chosen.declination), self._turn_rate
        share = (max(thrust - _DEAD_BAND, 0) / (100 - _DEAD_BAND)) ** _EXPONENT
        if mode == "G":
            share = thrust * nmea.KNOT / self.top_speed
        elif mode == "T":  # A positive difference turns clockwise.
            steering = self.episode.public[2] - np.sign(difference)
            rate = limits["turn_rate"] * min(abs(difference) / 100, 1)
        elif mode != "C":
            share = rate = 0.0
        self._advance(share, steering, rate)

    def _advance(self, share: float, steering: float, turn_rate: float) -> None:
        """One tick towards that share of the top speed."""
        episode, torque = self.episode, self._limits["max_torque"] * share
        order = np.array([torque, steering, turn_rate, self.top_speed], np.float32)
        moved = _step(self.vehicle, episode.state, order, episode.seed, episode.ticks)
        episode.state, episode.public = moved[0], np.array(moved[1])
        episode.collisions += bool(moved[2])
        episode.nearest = min(episode.nearest, math.dist(episode.public[:2], self._goal))

    def _obey(self, fields: list[str]) -> None:
        course, thrust, difference = np.nan_to_num([nmea.number(field) for field in fields[2:5]])
        order, self.answered = (fields[1], course, thrust, difference), True
        self.commands.append(order)
        if self.failing("operator"):
            return
        if order[:2] != self.order[:2]:  # As in the scenario, a turn takes a whole step.
            error = nmea.heading(course, self.chosen.declination) - self.episode.public[2]
            turn = abs(math.remainder(error, 2 * math.pi)) / self.step_seconds
            self._turn_rate = min(turn, self._limits["turn_rate"])
        self.order, self.engaged = order, order[0] in ("C", "G", "T")
        if self.engaged:
            self.episode.began = min(self.episode.began, self.time)

    def _hang_up(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client, self.engaged = None, False

    def _sentences(self) -> list[bytes]:
        _, _, heading, speed = self.episode.public.tolist()
        declination, knots = self.chosen.declination, speed / nmea.KNOT
        through = float(self.episode.state.speed) * np.array([np.cos(heading), np.sin(heading)])
        course = math.atan2(*(through + self.chosen.flow)[::-1])
        true, magnetic = (f"{nmea.compass(course, d):05.1f}" for d in (0, declination))
        compass = "" if self.failing("no_compass") else f"{nmea.compass(heading, declination):.1f}"
        mode, *echoed = self.order
        operator = "5" if self.failing("operator") else "2"
        return [
            nmea.sentence(f"PSEAA,0.0,0.0,{compass},,35.0,0.00,0.00,-1.00,0.00"),
            nmea.sentence(f"GPVTG,{true},T,{magnetic},M,{knots:06.2f},N,{3.6 * speed:07.2f},K"),
            nmea.sentence("PSEAD", mode, *(f"{x:.1f}" for x in echoed), "", "", "2", operator),
            self._fix(_STRAY * self.failing("stray")),
        ]

    def _fix(self, stray: float) -> bytes:
        if self.failing("no_fix"):
            return nmea.sentence("GPGGA,,,,,,0,,,,M,,M,,")
        x, y = self.episode.public[:2].tolist()
        longitude, latitude = self._plane(x + stray, y, inverse=True)
        minutes, seconds = divmod(round(_START + self.time, 2) % 86_400, 60)
        stamp = f"{minutes // 60:02.0f}{minutes % 60:02.0f}{seconds:05.2f}"
        place = _angle(latitude, 2, "NS"), _angle(longitude, 3, "EW")
        quality = 6 + self.episode.ticks % 3 if self.failing("false_fix") else 2
        return nmea.sentence("GPGGA", stamp, *place, f"{quality},11,0.98,5.5,M,-33.2,M,,0000")


@jax.jit
def _step(
    lake: Vehicle, state: Any, order: Array, seed: int, tick: int
) -> tuple[Any, Array, Array]:
    lake = lake.replace(constants=lake.constants | {"turn_rate": order[2], "max_speed": order[3]})
    state, outcome = lake.step(state, order[:2], jax.random.fold_in(jax.random.key(seed), 2 + tick))
    return state, lake.public(state), outcome.collision


def _angle(value: float, digits: int, sides: str) -> str:
    whole, minutes = divmod(round(abs(value) * 60, 5), 60)
    return f"{whole:0{digits}.0f}{minutes:08.5f},{sides[value < 0]}"
