"""A Crazyflie's UDP endpoint, which joins its link, its firmware and its body."""

import contextlib
import math
import random
import socket
import struct
import time
from typing import Any

import numpy as np

from tomrl.belief.laws import GapLaw
from tomrl.bridge import crazyflie
from tomrl.bridge.emulators import stabilizer
from tomrl.bridge.emulators.air import Air
from tomrl.bridge.emulators.airframe import ON_FLOOR, Airframe, about, product
from tomrl.bridge.emulators.base import Emulator, listener, tell
from tomrl.bridge.emulators.crtp import Services
from tomrl.bridge.emulators.estimator import Estimator
from tomrl.bridge.emulators.hand import Hand
from tomrl.bridge.emulators.safeguards import Safeguards
from tomrl.bridge.lift import FULL_SCALE
from tomrl.bridge.settings import Emulation
from tomrl.scenarios.definition import Definition

_LOG_DATA, _HELLO, _POWER = (5, 2), (15, 1), (15, 3)
_START_LOG = 5, 1, b"\x03"
_FEED, _POWER_OFF, _POWER_ON = b"\x04", b"\xfe\x02", b"\xfe\x03"
_SUBSTEPS = 5  # Of the stabilizer, in a tick.
_STRAY = 10.0  # m
_SET_DOWN = 0.01, math.radians(1)  # How far off its mark and its heading a hand leaves it.
_FADE, _FADED = 0.03, 0.75  # A failing battery loses that share of thrust a second, down to this.


class CrazyflieEmulator(Emulator):
    """Each connection finds it set down at a start, and its firmware as the last one left it."""

    robot, scheme, tick = "crazyflie", "udp", 0.01
    socket_kind = socket.SOCK_DGRAM

    def __init__(self, definition: Definition, law: GapLaw, chosen: Emulation) -> None:
        room: Any = definition.build()
        room = room.changed(chosen)
        self._constants = {name: float(value) for name, value in room.constants.items()}
        self._bounds, self._obstacles = room.bounds.T.tolist(), room.obstacles.tolist()
        self._goal, self._mark = room.goal.tolist(), chosen.pad(definition.robot_facts()["start"])
        self._capture = listener(chosen.poses, "poses")
        self._client: Any = None
        self._chance, self.chosen = random.Random(chosen.seed), chosen
        self.mass = chosen.mass * chosen.factors[0] or self._constants["mass"]
        self._boot()
        super().__init__(room, law, chosen)
        self.paused = chosen.lockstep

    @property
    def armed(self) -> bool:
        return self.safeguards.armed

    @property
    def locked(self) -> bool:
        return self.safeguards.locked

    def restart(self) -> None:
        super().restart()
        chosen, episode = self.chosen, self.episode
        self._chance.seed(episode.seed)
        # A Flow deck cannot tell where it starts, so its user stands it on a mark.
        marked = chosen.start or chosen.positioning == "flow"
        place = [self._chance.gauss(x, _SET_DOWN[0]) for x in self._mark]
        place = place if marked else episode.public[:2].tolist()
        self.body = Airframe(self._constants, self.mass, place, self._chance.gauss(0, _SET_DOWN[1]))
        self._estimator = Estimator(chosen.positioning, self._chance)
        self._hand, episode.public = Hand() if chosen.in_hand else None, np.array(self.body.state)
        link = chosen.packet_loss, chosen.latency, self._chance
        self._up: Air[tuple[int, int, bytes]] = Air(*link)
        self._down: Air[tuple[bytes, bool]] = Air(*link)
        self._touching, self._gusts = False, random.Random(self._chance.random())

    def sockets(self) -> list[socket.socket]:
        return [self.socket] if self.socket.fileno() >= 0 else []

    def receive(self, ready: socket.socket) -> None:
        """The radio repeats a request until it is answered, so only streams are lost or late."""
        with contextlib.suppress(OSError, LookupError, struct.error):  # As the firmware drops it.
            packet, self._client = ready.recvfrom(64)
            port, channel, data = packet[0] >> 4, packet[0] & 3, packet[1:]
            if port in (3, 7):
                self.answered, self.engaged = True, channel == 0
            if (port, channel) == _POWER:
                self._switch(data)
            elif self._off or (self.failing("deaf") and (port, channel) != _HELLO):
                return
            elif port in (3, 6, 7) or (port, channel, data) == (9, 1, _FEED):
                self._up.put(self.time, (port, channel, data))
            else:
                self._answer(port, channel, data)

    def publish(self) -> bool:
        if self.failing("disconnect"):
            self.socket.close()
        if self._capture and self.episode.ticks % 2 == 0 and not self.failing("no_position"):
            x, y, z, *_, qw, qx, qy, qz = self.body.state[:10]
            tell(self._capture, ",".join(f"{v:.4f}" for v in (x, y, z, qx, qy, qz, qw)).encode())
        if self._off or self.failing("silence") or not self.sockets():
            return False
        for block in self.services.logs(round(self.safeguards.uptime / self.tick), self._readings):
            self._down.put(self.time, block)
        while arrived := self._down.take(self.time + self.tick / 2):
            self._send(*_LOG_DATA, arrived[0])
            if arrived[1]:
                return True
        return False

    def move(self) -> None:
        while packet := self._up.take(self.time + self.tick / 2):
            with contextlib.suppress(LookupError, struct.error):
                self._obey(*packet)
        guards, parameters, before = self.safeguards, self.services.parameters, self.body.position
        guards.tumbled = self.failing("tumble")
        self._fly()
        guards.advance(self.tick, any(self.powers))
        if self._hand:
            self._hand.advance(self.tick, self.body, any(self.powers))
        kalman = parameters[crazyflie.ESTIMATOR] == crazyflie.KALMAN
        self._estimator.advance(self.tick, self.body, kalman, self.failing("no_position"))
        self._meet_room(before)

    def _boot(self) -> None:
        self.services, self.safeguards = Services(self.chosen.positioning), Safeguards()
        self._stabilizer, self.powers = stabilizer.Stabilizer(), [0.0] * 4
        self.setpoint = np.zeros(4)  # The thrust, then p, q and r in degrees a second.
        self._as_rates = self._unlocked = self._off = False

    def _switch(self, data: bytes) -> None:
        """The radio chip answers this itself, and powers the rest."""
        if data == _POWER_OFF or (data == _POWER_ON and self._off):
            self._boot()
            self._off = data == _POWER_OFF
        self._send(*_POWER, data)

    def _fly(self) -> None:
        guards, body, chosen, wind = self.safeguards, self.body, self.chosen, self.chosen.flow
        setpoint = self.setpoint.tolist() if guards.status & crazyflie.CAN_FLY else [0.0] * 4
        as_angles = [bool(mode) and not self._as_rates for mode in self.services.modes[:2]]
        if guards.levelling:
            setpoint[1:], as_angles = [0.0] * 3, [True, True]
        newtons = 0.0 if chosen.in_hand else chosen.motor_thrust / FULL_SCALE
        if self.failing("battery"):
            newtons *= max(1 - _FADE * (self.steps - chosen.fault_step) * self.step_seconds, _FADED)
        # Nothing changes quickly while it stands with its motors off.
        steps = _SUBSTEPS if setpoint[0] or body.position[2] > ON_FLOOR else 1
        for _ in range(steps):
            self.powers = self._stabilizer.powers(setpoint, as_angles, body.attitude, body.rates)
            if not self._hand:
                body.step([newtons * power for power in self.powers], wind, self.tick / steps)
        if body.position[2] > ON_FLOOR and not self._hand:
            gust = self._constants["gust"] * math.sqrt(self.tick / self.step_seconds)
            body.velocity = [self._gusts.gauss(speed, gust) for speed in body.velocity]

    def _meet_room(self, before: list[float]) -> None:
        body, episode = self.body, self.episode
        spans = zip(body.position, self._bounds, strict=True)
        inside = all(low < x < high for x, (low, high) in spans)
        struck = any(math.dist(body.position[:2], at) < radius for *at, radius in self._obstacles)
        if touching := struck or not inside:
            body.position[:2], body.velocity[:2] = before[:2], [0.0, 0.0]
            if body.position[2] >= self._bounds[2][1]:
                body.position[2], body.velocity[2] = before[2], 0.0
        episode.collisions += touching and not self._touching
        episode.nearest = min(episode.nearest, math.dist(body.position, self._goal))
        self._touching, episode.public = touching, np.array(body.state)

    def _readings(self) -> tuple[list[float], list[float]]:
        """The estimated state, then the other log variables."""
        state, miswired = self._estimator.state(self.body), self.chosen.miswired
        state[0] += _STRAY * self.failing("stray")
        for x, y in ((0, 1), (3, 4)):
            if miswired == "turned":
                state[x], state[y] = -state[y], state[x]
            elif miswired == "mirrored":
                state[y] = -state[y]
        if miswired == "turned":
            state[6:10] = product(about(2, math.pi / 2), state[6:10])
        elif miswired == "gyro":
            state[11] = -state[11]
        return state, [self.safeguards.status, *self._estimator.variances, *self.powers]

    def _obey(self, port: int, channel: int, data: bytes) -> None:
        guards = self.safeguards
        match port, channel:
            case 9, 1:
                guards.fed = guards.uptime
            case 6, 0:
                self._estimator.take_pose(struct.unpack("<3f", data), self.body)
            case 6, 1 if data[0] == 8:
                self._estimator.take_pose(struct.unpack("<7f", data[1:]), self.body)
            case 3, 0:
                roll, pitch, yaw, thrust = struct.unpack("<fffH", data)
                self._unlocked |= thrust == 0
                self._take((thrust * self._unlocked, roll, -pitch, -yaw), False)
            case 7, 0 if data[0] == 11:
                _, roll, pitch, yaw, thrust, as_rates = struct.unpack("<BfffH?", data)
                self._take((thrust, roll, -pitch, yaw), as_rates)
            case 7, 0:  # A stop, or a kind that is not emulated.
                self._take((0, 0, 0, 0), False)
            case 7, 1:  # The idle planner takes over, and never falls silent.
                self.setpoint, guards.heard = np.zeros(4), math.inf

    def _take(self, setpoint: tuple[float, ...], as_rates: bool) -> None:
        self.commands.append(setpoint)
        self.setpoint = np.array([value if math.isfinite(value) else 0.0 for value in setpoint])
        self.setpoint[2] *= -1 if self.chosen.miswired == "commands" else 1
        self._as_rates, self.safeguards.heard = as_rates, self.safeguards.uptime
        if setpoint[0] and self.armed:
            self.episode.began = min(self.episode.began, self.time + crazyflie.TAKE_OFF_SECONDS)

    def _answer(self, port: int, channel: int, data: bytes) -> None:
        time.sleep(self.chosen.reply_seconds)
        if (port, channel) == _HELLO:
            self.restart()
            self.paused = self.chosen.lockstep  # Until it is asked for its state.
        elif (port, channel, data[:1]) == _START_LOG:
            self.paused = False
        if port == 9:
            self._send(port, channel, self._supervise(channel, data))
        else:
            self._send(port, channel, self.services.answer(port, channel, data))
        parameters = self.services.parameters
        if parameters[crazyflie.RESET]:
            parameters[crazyflie.RESET] = 0
            self._estimator.reset([parameters[name] for name in crazyflie.INITIAL], self.body)

    def _supervise(self, channel: int, data: bytes) -> bytes | None:
        guards = self.safeguards
        match channel, data[0]:
            case 0, 0x0C:
                return struct.pack("<BH", 0x8C, guards.status)
            case 1, 1:
                guards.arm(bool(data[1]))
                return bytes([0x81, guards.armed == bool(data[1]), guards.armed])
            case 1, 2:
                return bytes([0x82, 1, not guards.tumbled])
            case 1, 3:
                guards.locked = True
        return None

    def _send(self, port: int, channel: int, data: bytes | None) -> None:
        if data is not None:
            with contextlib.suppress(OSError):
                self.socket.sendto(bytes([port * 16 + 12 + channel]) + data, self._client)
