"""The Crazyflie, through cflib. It takes legacy rate setpoints, which every firmware has."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.bridge.hover import GRAVITY, Hover
from tomrl.bridge.link import Clock, Fault, Frame
from tomrl.bridge.settings import Serving
from tomrl.errors import require

TAKE_OFF_SECONDS = 4.0
FULL_SCALE, MAX_THRUST = 65_535, 60_000
CAN_FLY, TUMBLED, LOCKED, CRASHED = (1 << bit for bit in (3, 5, 6, 7))
RATE_MODES = tuple(f"flightmode.stabMode{axis}" for axis in ("Roll", "Pitch", "Yaw"))
_STATE = ("x", "y", "z", "vx", "vy", "vz", "rateRoll", "ratePitch", "rateYaw", "quat")
_PERIOD_MS = 20
_LANDING_SECONDS, _REPLY_SECONDS = 8.0, 2.0
_TOUCHDOWN = 0.06  # m above where it took off.


class Crazyflie:
    stale_seconds, launch_seconds = 0.2, TAKE_OFF_SECONDS

    def __init__(self, url: str, facts: Mapping[str, Any], chosen: Serving) -> None:
        require("cflib.crtp", "crazyflie").init_drivers()
        logging.getLogger("cflib").setLevel(logging.CRITICAL)  # Its faults are reported here.
        self._unpack = require("cflib.utils.encoding", "crazyflie").decompress_quaternion
        self._craft = require("cflib.crazyflie", "crazyflie").Crazyflie()
        self._url, self._chosen, self._facts = url, chosen, facts
        self._hover, self._clock = Hover(facts["mass"]), Clock(2**24 / 1000)
        self._news, self._frame = threading.Event(), Frame(np.zeros(0), 0.0, -math.inf)
        self._status, self._failure = 0, ""
        self._pad: NDArray[Any] | None = None  # Where it took off.
        self._modes: dict[str, str] = {}  # As they were found.

    def connect(self, seconds: float) -> None:
        craft, ready = self._craft, threading.Event()
        craft.fully_connected.add_callback(lambda _: ready.set())
        for event in (craft.connection_failed, craft.connection_lost):
            event.add_callback(lambda _, text: self._fail(text))
        # The threads that a daemon starts are daemons, so none of cflib's can block the exit.
        threading.Thread(target=craft.open_link, args=[self._url], daemon=True).start()
        self._await(ready.is_set, seconds, f"no Crazyflie answers at {self._url}")
        craft.link_statistics.stop()  # Its pings can deadlock with a failed send.
        block = require("cflib.crazyflie.log", "crazyflie").LogConfig("state", _PERIOD_MS)
        for name in (*(f"stateEstimateZ.{name}" for name in _STATE), "supervisor.info"):
            block.add_variable(name)
        try:
            craft.log.add_config(block)
        except KeyError as error:
            raise Fault(f"the firmware lacks a log variable: {error}") from None
        block.data_received_cb.add_callback(self._receive)
        block.start()

    def read(self, seconds: float) -> Frame | None:
        if self._failure:
            raise Fault(f"the link was lost ({self._failure})")
        if not self._news.wait(seconds):
            return None
        self._news.clear()
        if self._status & (TUMBLED | LOCKED | CRASHED):
            raise Fault("the craft reports that it has tumbled, crashed or locked")
        return self._frame

    def arm(self) -> None:
        craft = self._craft
        self._modes = {name: craft.param.get_value(name) for name in RATE_MODES}
        # Until the craft has echoed these, it would fly rates as angles.
        self._set(dict.fromkeys(RATE_MODES, "0"))
        craft.supervisor.send_arming_request(True)
        self._await(lambda: bool(self._status & CAN_FLY), _REPLY_SECONDS, "the craft did not arm")
        for _ in range(3):
            craft.commander.send_setpoint(0, 0, 0, 0)  # Thrust is locked until one of these.

    def launch(self, frame: Frame) -> None:
        if self._pad is None:
            self._pad = frame.state[:3]
        target = np.append(self._pad[:2], self._facts["start"][2])
        self.command(self._hover.steer(frame.state, frame.time, target))

    def command(self, action: NDArray[Any]) -> None:
        roll, pitch, yaw = np.degrees(action[1:])
        thrust = FULL_SCALE * action[0] / (4 * self._chosen.motor_thrust)
        self._craft.commander.send_setpoint(
            roll, pitch, -yaw, round(np.clip(thrust, 0, MAX_THRUST))
        )

    def close(self) -> str:
        craft, landed = self._craft, False
        try:
            with contextlib.suppress(Fault):
                landed = self._pad is not None and self._land(self._pad[2])
        finally:
            linked = craft.link is not None and not self._failure
            if self._modes and linked:
                self._stop()
            if link := craft.link:  # Or `close_link` would send a setpoint, even in a dry run.
                craft.link = None
                link.close()
        if self._pad is None:
            return "The motors never ran."
        if not linked:
            return "NOTHING COULD BE SENT: the firmware cuts the motors after 2 s."
        return "The craft landed." if landed else "The craft could not land; its motors were cut."

    def _land(self, floor: float) -> bool:
        """Without a state it cannot be kept level, so it gets one more limit's time for one."""
        patience, began = self._chosen.patience, self._frame.time
        deadline, target = time.monotonic() + patience * _LANDING_SECONDS, None
        self.command(np.array([self._facts["mass"] * GRAVITY, 0, 0, 0]))
        while (frame := self.read(patience * self.stale_seconds)) is not None:
            if frame.state[2] < floor + _TOUCHDOWN:
                return True
            if frame.time - began > _LANDING_SECONDS or time.monotonic() > deadline:
                break
            target = np.append(frame.state[:2], -np.inf) if target is None else target
            self.command(self._hover.steer(frame.state, frame.time, target))
        return False

    def _stop(self) -> None:
        craft = self._craft
        for _ in range(3):  # Packets may be dropped.
            craft.commander.send_setpoint(0, 0, 0, 0)
            craft.commander.send_stop_setpoint()
        craft.commander.send_notify_setpoint_stop()  # Or the silence would lock it.
        craft.supervisor.send_arming_request(False)
        with contextlib.suppress(Fault):
            self._set(self._modes)

    def _set(self, values: Mapping[str, str]) -> None:
        param = self._craft.param
        for name, value in values.items():
            param.set_value(name, value)
        self._await(
            lambda: all(param.get_value(name) == value for name, value in values.items()),
            _REPLY_SECONDS,
            "the craft did not confirm its rate mode",
        )

    def _await(self, done: Callable[[], bool], seconds: float, otherwise: str) -> None:
        deadline = time.monotonic() + seconds
        while not done():
            if self._failure or time.monotonic() > deadline:
                raise Fault(f"{otherwise} ({self._failure or f'waited {seconds:g} s'})")
            time.sleep(0.002)

    def _fail(self, text: str) -> None:
        self._failure = text.strip().partition("\n")[0] or "no reason given"

    def _receive(self, stamp: int, data: Mapping[str, int], _: Any) -> None:
        *scaled, packed = (data[f"stateEstimateZ.{name}"] for name in _STATE)
        values, now = np.array(scaled) / 1000, time.monotonic()
        with np.errstate(invalid="ignore"):  # The loop refuses a state that is not finite.
            attitude = np.roll(self._unpack(packed), 1)
        rates = values[6:] * [1, -1, 1]
        state = np.concatenate([values[:6], np.copysign(1, attitude[0]) * attitude, rates])
        self._status = data["supervisor.info"]
        self._frame = Frame(state, self._clock.read(stamp / 1000, now), now)
        self._news.set()
