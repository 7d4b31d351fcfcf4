"""One episode after another, each from connecting to leaving the robot safe."""

import dataclasses
import logging
import time
from collections.abc import Callable
from typing import Any

from tomrl.bridge import briefing
from tomrl.bridge.datagrams import TokenPort
from tomrl.bridge.flight_log import FlightLog
from tomrl.bridge.learner_link import LearnerLink
from tomrl.bridge.link import Fault, Robot, without_long_pauses
from tomrl.bridge.loop import Loop
from tomrl.bridge.settings import NO_TOKENS, Serving
from tomrl.bridge.signals import Signals
from tomrl.runtime.exported import ExportedPolicy

_log = logging.getLogger(__name__)


def guarded(work: Callable[[], None], robot: Robot, signals: Signals) -> tuple[str | None, str]:
    """What cut `work` short, if anything did, and how the robot was then made safe."""
    failure = None
    with signals.caught(), without_long_pauses():
        try:
            work()
        except Fault as error:
            failure = str(error)
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
        finally:
            safety = robot.close()
    return failure, safety


@dataclasses.dataclass
class Flights:
    """A stop at the geofence ends its episode. Any other fault ends them all."""

    driver: Callable[[], Robot]  # Makes a new one.
    policy: ExportedPolicy
    chosen: Serving
    log: FlightLog
    tokens: TokenPort | None
    learner: LearnerLink | None
    emulated: bool  # Then each connection finds the robot at a start.

    def fly(self) -> dict[str, Any]:
        """Returns what `flight.json` holds."""
        chosen, signals = self.chosen, Signals()
        for number in range(chosen.episodes):
            if number and not self._ready(number):
                break
            flown = self._episode(number, signals)
            failure, stopped = flown["fault"], flown["fence_stops"]
            try:
                document = self._write()
                signals.alert()  # One may have come while the robot was being made safe.
            except OSError as error:  # What became of the robot must still be said.
                failure, stopped = failure or str(error), False
            except Fault as error:
                failure = failure or (str(error) if number + 1 < chosen.episodes else None)
                stopped = False
            ending = f"stopped, as {failure}. {flown['safety']}" if failure else flown["safety"]
            if failure and not stopped:
                raise Fault(ending)
            if not failure:
                _log.info(ending)
            elif chosen.episodes > 1 or self.learner:
                _log.warning("The episode was %s", ending)
        if self.learner:
            self.learner.finish()
            document = self._write()
        if failure and chosen.episodes == 1:
            raise Fault(ending)
        return document

    def _episode(self, number: int, signals: Signals) -> dict[str, Any]:
        chosen, tokens, robot = self.chosen, self.tokens, self.driver()
        policy, acting = self.learner.next_policy() if self.learner else (self.policy, 0)
        if chosen.episodes > 1:
            _log.info("Episode %d of %d.", number + 1, chosen.episodes)
        seed = -1 if chosen.seed < 0 else chosen.seed + number
        about = briefing.begin(policy, seed, tokens.place if tokens else None, acting)
        loop = Loop(robot, policy, chosen, self.log, tokens, self.learner, signals.alert, acting)
        failure, safety = guarded(loop.run, robot, signals)
        about |= {"tokens": chosen.tokens if tokens else NO_TOKENS, "dry_run": chosen.dry_run}
        about |= {"fault": failure, "safety": safety, "complied_from": loop.complied_from}
        about |= {"collisions": int(loop.collided), "fence_stops": int(loop.fenced)}
        self.log.end(about | robot.report())
        return about

    def _write(self) -> dict[str, Any]:
        learner = self.learner
        handovers, said = (learner.handovers, learner.advice.said) if learner else (0, ())
        return self.log.write({"handovers": handovers, "learner": list(said)})

    def _ready(self, number: int) -> bool:
        """A real robot has to be brought back to its start."""
        if self.chosen.pause >= 0 or self.emulated:
            time.sleep(max(self.chosen.pause, 0))
            return True
        try:
            input(f"Put the robot at its start, and press Enter for episode {number + 1}. ")
        except EOFError:
            _log.warning("Nobody can confirm the next start, so the flights end. See --pause.")
            return False
        return True
