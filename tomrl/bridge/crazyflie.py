"""The Crazyflie, from finding its position to leaving it fit for another flight."""

import contextlib
import logging
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.bridge import hover, link
from tomrl.bridge.datagrams import PosePort
from tomrl.bridge.lift import FULL_SCALE, MAX_THRUST, MOST_TO_HOVER, Lift
from tomrl.bridge.link import Clock, Fault, Frame
from tomrl.bridge.positioning import FLOW, Positioning
from tomrl.bridge.radio import Radio
from tomrl.bridge.settings import Serving
from tomrl.bridge.speed_limit import limit_speed
from tomrl.errors import require
from tomrl.scenarios.vehicles.stopping import CRAFT_BRAKING, CRAFT_MARGIN, CRAFT_REACTION

TAKE_OFF_SECONDS = 5.0
CAN_ARM, ARMED, CAN_FLY, FLYING, TUMBLED, LOCKED, CRASHED = (1 << b for b in (0, 1, 3, 4, 5, 6, 7))
RATE_MODES = tuple(f"flightmode.stabMode{axis}" for axis in ("Roll", "Pitch", "Yaw"))
INITIAL = tuple(f"kalman.initial{name}" for name in ("X", "Y", "Z", "Yaw"))
ESTIMATOR, KALMAN, RESET = "stabilizer.estimator", 2, "kalman.resetEstimation"
CONTROLLER, _PID = "stabilizer.controller", (0, 1)  # 0 is the firmware's default, which is PID.
_STATE = ("x", "y", "z", "vx", "vy", "vz", "rateRoll", "ratePitch", "rateYaw", "quat")
_TROUBLES = {LOCKED: "is locked", CRASHED: "has crashed", TUMBLED: "has tumbled"}
_NO_SOURCE = "no source of position: fit a Flow, Lighthouse or Loco deck, or give --poses"
_PERIOD_MS = 20
_BOOT_SECONDS, _SETTLE_SECONDS, _LANDING_SECONDS, _REPLY_SECONDS = 10.0, 15.0, 8.0, 4.0
_FEED_SECONDS, _BLOCKED_SECONDS = 0.1, 0.5
_FLOW_DRIFT = 0.03  # A Flow deck's error for each m from the start.
_UNARMED = (
    "the craft did not arm. From firmware 2026.08 a brushless one arms only if each motor idles at "
    "1,000 to 3,500 rpm, which a blocked motor or a missing propeller may prevent"
)
_TOUCHDOWN, _FLARE = 0.04, 0.12  # m above where it took off, and below it where it aims.

_log = logging.getLogger(__name__)


class Crazyflie:
    stale_seconds, launch_seconds = 0.2, TAKE_OFF_SECONDS

    def __init__(
        self, url: str, facts: Mapping[str, Any], chosen: Serving, poses: PosePort | None = None
    ) -> None:
        self.pad, self._altitude = chosen.pad(facts["start"]), facts["start"][2]
        self._chosen, self._weight = chosen, facts["mass"] * hover.GRAVITY
        self._max_speed = facts.get("max_speed", 1.0)  # Files that lack it were all made for this.
        self.radio, self._clock = Radio(url), Clock(2**24 / 1000)
        self._unpack = require("cflib.utils.encoding", "crazyflie").decompress_quaternion
        self._positioning = Positioning(self.radio, poses)
        self._news, self.frame = threading.Event(), Frame(np.zeros(0), 0.0, -math.inf)
        self._status, self._trouble = 0, ""
        self._alert: Callable[[], None] = lambda: None
        self._found: dict[str, float] = {}  # The parameters that were changed, as they were.
        self._target, self._floor = np.zeros(3), 0.0
        self._lift: Lift | None = None  # From take-off on.
        self._hovered: float | None = None
        self._fed = -math.inf

    def connect(self, seconds: float, alert: Callable[[], None]) -> None:
        self._alert = alert
        self.radio.connect(seconds, alert)
        names = [*(f"stateEstimateZ.{name}" for name in _STATE), "supervisor.info"]
        self.radio.stream(names, _PERIOD_MS, self._receive)
        self._positioning.connect()
        if self._chosen.dry_run and self._positioning.source is None:
            _log.warning("The craft has %s. Its x and y mean nothing.", _NO_SOURCE)
        elif self._chosen.dry_run and (self._positioning.source == FLOW or self._chosen.poses):
            _log.warning("A dry run does not set the craft's estimator, so x and y may be wrong.")

    def locate(self) -> None:
        positioning = self._positioning
        if positioning.source is None:
            raise Fault(f"the craft has {_NO_SOURCE}")
        if (self.radio.parameter(CONTROLLER) or 0) not in _PID:
            raise Fault(
                f"only the PID controller flies body rates as is assumed; set {CONTROLLER} to 1"
            )
        if positioning.source == FLOW:
            _log.info(
                "The craft is taken to stand at x = %g m, y = %g m, nose along +x.", *self.pad
            )
        booting = "the craft is not ready; it must stand level and still"
        self.until(lambda: bool(self._status & (CAN_ARM | ARMED)), _BOOT_SECONDS, booting)
        self._set({ESTIMATOR: KALMAN, **dict(zip(INITIAL, (*self.pad, 0, 0), strict=True))})
        self._set({RESET: 1})
        self.pause(0.1)
        self._set({RESET: 0})
        positioning.begin()
        began = self.frame.time
        while not positioning.settled(self.frame.time):
            if self.frame.time > began + _SETTLE_SECONDS:
                reason = positioning.doubt(self.frame.time) or "it must stand still"
                raise Fault(f"the craft's estimate did not settle: {reason}")
            self.pause(0.1)

    def read(self, seconds: float) -> Frame | None:
        frame = self._newest(seconds)
        if frame and self._lift:
            if doubt := self._positioning.doubt(frame.time):
                raise Fault(f"the craft is lost: {doubt}")
            self._hovered = self._lift.hover / MAX_THRUST
            if self._lift.exhausted:
                raise Fault(
                    f"too little thrust is left: hovering takes {self._hovered:.0%} of it, and the "
                    f"limit is {MOST_TO_HOVER:.0%}; lighten the craft or charge its battery"
                )
        return frame

    def stopping(self, frame: Frame) -> tuple[NDArray[Any], float]:
        velocity = frame.state[3:6]
        seconds = CRAFT_REACTION + np.linalg.norm(velocity) / (2 * CRAFT_BRAKING)
        drift = _FLOW_DRIFT * math.dist(frame.state[:2], self.pad)
        return seconds * velocity, CRAFT_MARGIN + drift * (self._positioning.source == FLOW)

    def arm(self) -> None:
        self._send(0, (0, 0, 0))  # The firmware takes no thrust until it has been sent none.
        # Until the craft has echoed these, it would fly rates as angles.
        self._set(dict.fromkeys(RATE_MODES, 0))
        self.radio.send_arming(True)
        self.until(lambda: bool(self._status & CAN_FLY), _REPLY_SECONDS, _UNARMED)

    def launch(self, frame: Frame) -> None:
        if self._lift is None:
            stated = FULL_SCALE * self._weight / (4 * self._chosen.motor_thrust)
            self._lift, self._floor = Lift(stated, frame), frame.state[2]
            self._target = np.append(frame.state[:2], self._altitude)
        self._fly(*hover.steer(frame.state, self._target))

    def command(self, action: NDArray[Any]) -> None:
        """The policy's thrust is for the simulated craft, so it counts in that one's weights."""
        weights = action[0] / self._weight
        self._fly(weights, limit_speed(self.frame.state, weights, action[1:], self._max_speed))

    def close(self) -> str:
        landed, self._alert = False, lambda: None
        try:
            with contextlib.suppress(Fault):
                landed = self._lift is not None and self._land()
            with contextlib.suppress(Fault):
                if self._found:
                    self._stand_down()
        finally:
            if self._found:
                self.radio.send_stop()
            sent = self.radio.close()
        if self._lift is None:
            return "The craft never took off."
        if not sent:
            delay = 1 if self._chosen.watchdog else 2
            return f"NOTHING COULD BE SENT: the firmware cuts the motors after {delay} s."
        ending = "The craft landed." if landed else "The craft could not land; its motors were cut."
        # Nothing but a restart stops the watchdog, which would lock the craft where it stands.
        # A craft that has locked or crashed is left so, for someone to look at.
        if self._trouble or (self._chosen.watchdog and not self.radio.restart()):
            return f"{ending} Restart it before it flies again."
        return ending

    def report(self) -> dict[str, Any]:
        return {"positioning": self._positioning.source, "hover_share": self._hovered}

    def until(self, done: Callable[[], bool], seconds: float, otherwise: str) -> None:
        """Waits with the motors off."""
        deadline = link.now() + seconds * self._chosen.patience
        while not done():
            if link.now() > deadline:
                raise Fault(f"{otherwise} (waited {seconds:g} s)")
            self.pause(0)

    def pause(self, seconds: float, thrust: int = 0, rates: Any = (0, 0, 0)) -> None:
        """Answers each state with that setpoint: the next, and for so long by the craft's clock."""
        end = self.frame.time + seconds
        while True:
            self._alert()
            limit = self._chosen.patience * self.stale_seconds
            if (frame := self._awaited(limit if self._lift else _REPLY_SECONDS)) is None:
                raise Fault("the craft's telemetry has stopped")
            self._send(thrust, rates)
            if frame.time >= end:
                return

    def _awaited(self, seconds: float) -> Frame | None:
        return link.wait(self._newest, link.now() + seconds)

    def _newest(self, seconds: float) -> Frame | None:
        if self.radio.failure:
            raise Fault(f"the link was lost ({self.radio.failure})")
        if self.radio.outbox.blocked_seconds > _BLOCKED_SECONDS * self._chosen.patience:
            raise Fault("the link was lost (the radio takes no packets)")
        if not self._news.wait(seconds):
            return None
        self._news.clear()
        if trouble := [text for bit, text in _TROUBLES.items() if self._status & bit]:
            self._trouble = trouble[0]
            advice = "" if self._lift else "; stand it level and restart it"
            raise Fault(f"the craft reports that it {self._trouble}{advice}")
        frame = self.frame
        self._positioning.forward(frame.time)
        if self._lift:
            self._lift.observe(frame)
        return frame

    def _fly(self, weights: float, rates: NDArray[Any]) -> None:
        assert self._lift is not None
        self._send(self._lift.thrust(weights), np.degrees(rates).tolist())

    def _send(self, thrust: int, rates: Any) -> None:
        """Only setpoints feed the watchdog, so it also stops a craft whose bridge has hung."""
        if self._lift and self._chosen.watchdog and self.frame.time >= self._fed + _FEED_SECONDS:
            self._fed = self.frame.time
            self.radio.feed_watchdog()
        self.radio.send_setpoint(thrust, rates)

    def _land(self) -> bool:
        """Without a state it cannot be kept level, so it gets one more limit's time for one."""
        patience, began = self._chosen.patience, self.frame.time
        deadline, target = link.now() + patience * _LANDING_SECONDS, None
        self._fly(1.0, np.zeros(3))
        while (frame := self._awaited(patience * self.stale_seconds)) is not None:
            if not np.isfinite(frame.state).all():
                break
            if frame.state[2] < self._floor + _TOUCHDOWN:
                return True
            if frame.time - began > _LANDING_SECONDS or link.now() > deadline:
                break
            target = np.append(frame.state[:2], self._floor - _FLARE) if target is None else target
            self._fly(*hover.steer(frame.state, target))
        return False

    def _stand_down(self) -> None:
        """It counts as flying for 2 s after its motors stop, and disarming it then can lock it."""
        self._send(0, (0, 0, 0))
        self._set(self._found)
        self.until(lambda: not self._status & FLYING, _REPLY_SECONDS, "it still counts as flying")
        self.radio.send_arming(False)

    def _set(self, values: Mapping[str, float]) -> None:
        def echoed() -> bool:
            now = ((self.radio.parameter(name), value) for name, value in values.items())
            return all(held is not None and abs(held - value) < 1e-4 for held, value in now)

        held = {name: self.radio.parameter(name) for name in values}
        self._found = {name: old for name, old in held.items() if old is not None} | self._found
        self.radio.write(values)
        self.until(echoed, _REPLY_SECONDS, f"the craft did not confirm {', '.join(values)}")

    def _receive(self, stamp: int, data: list[int]) -> None:
        *scaled, packed, status = data
        values, now = np.array(scaled) / 1000, link.now()
        with np.errstate(invalid="ignore"):  # The loop refuses a state that is not finite.
            attitude = self._unpack(packed)[[3, 0, 1, 2]]
        rates = values[6:] * [1, -1, 1]
        state = np.concatenate([values[:6], np.copysign(1, attitude[0]) * attitude, rates])
        self._status, self.frame = status, Frame(state, self._clock.read(stamp / 1000, now), now)
        self._news.set()
