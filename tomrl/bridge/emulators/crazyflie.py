"""A Crazyflie's UDP endpoint: setpoints, arming, and the firmware's own safeguards."""

import contextlib
import math
import socket
import struct
from typing import Any

import numpy as np

from tomrl.belief.laws import GapLaw
from tomrl.bridge import crazyflie
from tomrl.bridge.emulators.base import Emulator
from tomrl.bridge.emulators.crtp import Services
from tomrl.bridge.hover import axes
from tomrl.bridge.settings import Emulation
from tomrl.scenarios.definition import Definition

_CAN_ARM, _ARMED, _FLYING = 1, 2, 16
_LEVEL_SECONDS, _LOCK_SECONDS = 0.5, 2.0  # Without a setpoint.
_ANGLE_GAIN = 6.0  # 1/s
_ON_FLOOR, _AIRBORNE = 0.015, 0.1  # m
_IDLE = 1000
_STRAY = 10.0  # m


class CrazyflieEmulator(Emulator):
    """Like a brushless craft, it must be armed."""

    robot, scheme, tick = "crazyflie", "udp", 0.01
    socket_kind = socket.SOCK_DGRAM

    def __init__(self, definition: Definition, law: GapLaw, chosen: Emulation) -> None:
        room: Any = definition.build()
        self._client: Any = None
        super().__init__(room, law, chosen)

    def restart(self) -> None:
        super().restart()
        self.services, self.armed, self.locked, self._unlocked = Services(), False, False, False
        self.setpoint, self._as_rates, self._heard = np.zeros(4), False, 0.0

    def place(self, state: Any) -> Any:
        zero, body = np.float32(0), state.body
        position = (*body.position[:2], np.float32(_ON_FLOOR))
        return state._replace(body=body._replace(position=position, velocity=(zero,) * 3))

    def sockets(self) -> list[socket.socket]:
        return [self.socket] if self.socket.fileno() >= 0 else []

    def receive(self, ready: socket.socket) -> None:
        with contextlib.suppress(OSError, LookupError, struct.error):  # As the firmware drops it.
            packet, self._client = ready.recvfrom(64)
            port, channel, data = packet[0] >> 4, packet[0] & 3, packet[1:]
            if (port, channel) == (15, 1):
                self.restart()
            if port in (3, 7):
                self._obey(port, channel, data)
            elif port == 9:
                self._send(port, channel, self._supervise(channel, data))
            else:
                self._send(port, channel, self.services.answer(port, channel, data))

    def publish(self) -> bool:
        if self.failing("disconnect"):
            self.socket.close()
        if self.failing("silence") or not self.sockets():
            return False
        state = self.episode.public.copy()
        state[0] += _STRAY * self.failing("stray")
        blocks = list(self.services.logs(self.episode.ticks, state, self._status()))
        for block in blocks:
            self._send(5, 2, block)
        return bool(blocks)

    def move(self) -> None:
        if self.episode.began == math.inf:
            return
        silent, running = self.time - self._heard, self.setpoint[0] >= _IDLE
        self.locked |= bool(running and silent > _LOCK_SECONDS)
        live = running and self._status() & crazyflie.CAN_FLY
        self.engaged &= bool(live)
        rates = np.radians(self.setpoint[1:]) * (silent <= _LEVEL_SECONDS)
        angles = np.array(self.services.modes[:2], bool) & (not self._as_rates)
        if (angles := angles | (silent > _LEVEL_SECONDS)).any():
            forward, left, up = axes(self.episode.public[6:10])
            tilt = np.array([np.arctan2(left[2], up[2]), -np.arcsin(np.clip(forward[2], -1, 1))])
            rates[:2] = np.where(angles, _ANGLE_GAIN * (rates[:2] - tilt), rates[:2])
        thrust = min(self.setpoint[0], crazyflie.MAX_THRUST) / crazyflie.FULL_SCALE
        action = np.array([4 * self.chosen.motor_thrust * thrust, *rates]) * bool(live)
        self.episode.collisions += self.advance(action) and self.episode.public[2] > _AIRBORNE

    def _obey(self, port: int, channel: int, data: bytes) -> None:
        """`setpoint` is the thrust in the firmware's units, then p, q and r in degrees a second."""
        if (port, channel) == (3, 0):
            roll, pitch, yaw, thrust = struct.unpack("<fffH", data)
            self._unlocked |= thrust == 0
            setpoint, self._as_rates = (thrust * self._unlocked, roll, -pitch, -yaw), False
        elif (port, channel, data[0]) == (7, 0, 11):
            _, roll, pitch, yaw, thrust, self._as_rates = struct.unpack("<BfffH?", data)
            setpoint = thrust, roll, -pitch, yaw
        elif channel == 0:  # A stop, or a kind that is not emulated.
            setpoint = 0, 0, 0, 0
        else:
            return
        self.commands.append(setpoint)
        self.setpoint, self._heard, self.answered = np.nan_to_num(setpoint), self.time, True
        self.engaged = setpoint[0] >= _IDLE and bool(self._status() & crazyflie.CAN_FLY)
        if self.engaged:
            self.episode.began = min(self.episode.began, self.time + crazyflie.TAKE_OFF_SECONDS)

    def _supervise(self, channel: int, data: bytes) -> bytes | None:
        match channel, data[0]:
            case 0, 0x0C:
                return struct.pack("<BH", 0x8C, self._status())
            case 1, 1:
                self.armed = bool(data[1]) and not self.locked
                return bytes([0x81, self.armed == bool(data[1]), self.armed])
            case 1, 2:
                return bytes([0x82, 1, not self.failing("tumble")])
            case 1, 3:
                self.locked = True
        return None

    def _status(self) -> int:
        trouble = crazyflie.LOCKED * self.locked | crazyflie.TUMBLED * self.failing("tumble")
        ready = _ARMED | crazyflie.CAN_FLY | _FLYING * self.engaged if self.armed else _CAN_ARM
        return trouble or ready

    def _send(self, port: int, channel: int, data: bytes | None) -> None:
        if data is not None:
            with contextlib.suppress(OSError):
                self.socket.sendto(bytes([port * 16 + 12 + channel]) + data, self._client)
