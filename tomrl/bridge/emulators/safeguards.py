"""The Crazyflie firmware's supervisor. Where releases differ, it is the one that locks."""

import math

from tomrl.bridge.crazyflie import ARMED, CAN_ARM, CAN_FLY, FLYING, LOCKED, TUMBLED

_BOOT_SECONDS = 0.5
_LEVEL_SECONDS, _LOCK_SECONDS = 0.5, 2.0  # Without a setpoint.
_WATCHDOG_SECONDS, _FLYING_SECONDS = 1.0, 2.0


class Safeguards:
    """Like a brushless craft, it must be armed. Nothing but a restart unlocks it."""

    def __init__(self) -> None:
        self.armed = self.locked = self.tumbled = False
        self.uptime, self._spun = 0.0, -math.inf
        self.heard = 0.0  # The latest setpoint's time, or inf once none is to be expected.
        self.fed = math.inf  # The watchdog's, once it has been started.

    @property
    def flying(self) -> bool:
        return self.uptime - self._spun < _FLYING_SECONDS

    @property
    def levelling(self) -> bool:
        return self.uptime - self.heard > _LEVEL_SECONDS

    @property
    def status(self) -> int:
        if self.locked or self.tumbled or self.uptime < _BOOT_SECONDS:
            return LOCKED * self.locked | TUMBLED * self.tumbled
        return ARMED | CAN_FLY | FLYING * self.flying if self.armed else CAN_ARM

    def arm(self, armed: bool) -> None:
        self.armed = armed and bool(self.status & (CAN_ARM | ARMED))

    def advance(self, seconds: float, spinning: bool) -> None:
        self.uptime += seconds
        if spinning:
            self._spun = self.uptime
        abandoned = not self.armed or self.uptime - self.heard > _LOCK_SECONDS
        self.locked |= self.uptime - self.fed > _WATCHDOG_SECONDS or (self.flying and abandoned)
        self.armed &= not (self.locked or self.tumbled)
