"""The control loop. Every way out of it but the last step is a `Fault`."""

import dataclasses
import queue
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.bridge import link
from tomrl.bridge.datagrams import TokenPort
from tomrl.bridge.fence import Fence
from tomrl.bridge.flight_log import FlightLog
from tomrl.bridge.learner_link import REFERENCE, LearnerLink
from tomrl.bridge.link import Fault, Frame, Robot
from tomrl.bridge.settings import Serving
from tomrl.runtime.exported import ExportedPolicy

_POLL = 0.02  # s between looks for a signal or a stale state.
_EARLY = 1e-3  # s. Stamps are rounded.


@dataclasses.dataclass
class Loop:
    robot: Robot
    policy: ExportedPolicy
    chosen: Serving
    log: FlightLog
    tokens: TokenPort | None
    learner: LearnerLink | None
    alert: Callable[[], None]  # Raises `Fault` once a signal has come.
    acting: int = 0  # The learner's round from which the policy is, or `REFERENCE`.

    def __post_init__(self) -> None:
        self.complied_from: int | None = None  # The step from which the learner had it comply.
        self.fenced = self.collided = False  # Whether the geofence ended it, and came too late.
        self._fence = Fence(self.policy.metadata)
        self._seconds: float = self.policy.metadata["step_seconds"]
        self._expiry, self._launched = 0.0, False

    def run(self) -> None:
        robot, live = self.robot, not self.chosen.dry_run
        robot.connect(self.chosen.connect_seconds, self.alert)
        if live:
            robot.locate()
        frame = self._first_frame()
        if live:
            robot.arm()
        if live and robot.launch_seconds:
            frame = self._first_frame()
            began = frame.time
            while frame.time < began + robot.launch_seconds - _EARLY:
                robot.launch(frame)
                frame = self._next_frame()
        self._launched, began, due = live, frame.time, frame.time
        self._token()  # Those so far are about no step of this episode.
        lingered = 0
        for step in range(self.chosen.steps or self.policy.horizon):
            if self.acting == REFERENCE and self.complied_from is None:
                self.policy.comply()
                self.complied_from = step
            token = self._token()
            action = self._decide(frame.state, token)
            self._send(action)
            values = np.r_[frame.state, action]
            self.log.add(frame.time - began, values, bool(token), self.policy, self.acting)
            if self.learner and self.learner.listen() == REFERENCE:
                self.acting = REFERENCE
            due = max(due + self._seconds, frame.time + self._seconds / 2)
            while (frame := self._next_frame()).time < due - _EARLY:
                self._send(action)  # Again, as no command is acknowledged.
            lingered += self.policy.reached
            if 0 <= self.chosen.linger < lingered:
                return

    def _send(self, action: NDArray[Any]) -> None:
        if not self.chosen.dry_run:
            self.robot.command(action)

    def _token(self) -> bool | None:
        return self.tokens.take() if self.tokens else None

    def _first_frame(self) -> Frame:
        self._expiry = link.now() + self.chosen.connect_seconds
        return self._next_frame(f"no whole state came within {self.chosen.connect_seconds:g} s")

    def _next_frame(self, silent: str = "") -> Frame:
        limit, frame = self.chosen.patience * self.robot.stale_seconds, None
        while frame is None:
            self.alert()
            if (frame := self.robot.read(_POLL)) is not None:
                self._expiry = frame.received + limit
            if link.now() > self._expiry:
                raise Fault(silent or f"the telemetry is stale: over {limit:g} s old")
        if not np.isfinite(frame.state).all():
            raise Fault("the robot's state is not finite")
        overrun, margin = self.robot.stopping(frame)
        margin = margin if self.chosen.fence_margin < 0 else self.chosen.fence_margin
        if breach := self._fence.breach(frame.state, overrun, margin, self._launched):
            if not silent:
                self.fenced = True
                self.collided = bool(
                    self._fence.breach(frame.state, np.zeros(3), 0, self._launched)
                )
            hint = "; check --origin" if silent and "origin" in self.policy.metadata else ""
            raise Fault(f"the robot is {breach}{hint}")
        return frame

    def _decide(self, state: NDArray[Any], token: bool | None) -> NDArray[Any]:
        limit = self.chosen.patience * min(self._seconds, self.robot.stale_seconds) / 2
        action = _within(limit, lambda: self.policy.act(state, token))
        if not np.isfinite(action).all():
            raise Fault("the policy's action is not finite")
        low, high = self.policy.metadata["action_limits"]
        return np.asarray(np.clip(action, low, high))


def _within(seconds: float, act: Callable[[], NDArray[Any]]) -> NDArray[Any]:
    """Acts on a thread of its own, so that a policy that hangs cannot hold the robot."""
    answers: queue.SimpleQueue[NDArray[Any] | Exception] = queue.SimpleQueue()

    def work() -> None:
        try:
            answers.put(act())
        except Exception as error:
            answers.put(error)

    def poll(timeout: float) -> NDArray[Any] | Exception | None:
        try:
            return answers.get(timeout=timeout)
        except queue.Empty:
            return None

    deadline = link.now() + seconds
    threading.Thread(target=work, daemon=True).start()
    if (answer := link.wait(poll, deadline)) is None:
        raise Fault(f"the policy's action is late: it took over {seconds:g} s")
    if isinstance(answer, Exception):
        raise answer
    return answer
