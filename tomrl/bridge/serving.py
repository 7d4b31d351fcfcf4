"""`serve`: checks everything, runs the loop, and leaves the robot safe whatever happened."""

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tomrl.bridge import flight_log, learner_link
from tomrl.bridge.crazyflie import Crazyflie
from tomrl.bridge.learner_link import LearnerLink
from tomrl.bridge.link import Fault, Robot, without_long_pauses
from tomrl.bridge.loop import Loop
from tomrl.bridge.settings import Serving
from tomrl.bridge.surveyor import Surveyor
from tomrl.bridge.tokens import TokenPort
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.runtime.exported import ExportedPolicy, load

_CFLIB = ("radio", "usb", "udp", "tcp", "serial", "prrt")
_FILES = (flight_log.ROWS, flight_log.SUMMARY, learner_link.WEIGHTS, learner_link.OUTPUT)

_log = logging.getLogger(__name__)


def serve(
    policy: str | os.PathLike[str], robot: str, out: str | os.PathLike[str], **settings: Any
) -> dict[str, Any]:
    """Runs one episode of an exported `policy` on a `robot`; returns what `flight.json` holds.

    `settings` are the flags of `tomrl serve`. If the episode ends early, the robot is made safe
    and `TomrlError` says why.
    """
    chosen, path, folder = (
        Serving.create(settings),
        Path(policy).expanduser(),
        Path(out).expanduser(),
    )
    loaded = load(path)
    driver = _driver(robot, loaded, chosen)
    if chosen.steps > loaded.horizon:
        raise InputError(f"--steps is {chosen.steps}; the policy's horizon is {loaded.horizon}")
    run = learner_link.find_run(path, loaded.metadata, chosen) if chosen.learn else None
    if chosen.learn and chosen.dry_run:
        raise InputError("--learn cannot learn from --dry_run, whose actions are never taken")
    atomic.refuse_existing(
        (folder / n for n in (*_FILES, learner_link.LEARNED)), "choose another --out"
    )
    loaded.reset(chosen.seed)
    with contextlib.ExitStack() as stack:
        tokens = TokenPort(chosen.tokens) if chosen.tokens else None
        if tokens:
            stack.callback(tokens.close)
        atomic.make_folder(folder)
        log = flight_log.FlightLog(folder, [*loaded.state_names, *loaded.action_names])
        learner = LearnerLink(run, folder, loaded, chosen.learn_updates) if run else None
        return _fly(Loop(driver, loaded, chosen, log, tokens, learner, []))


def _fly(loop: Loop) -> dict[str, Any]:
    failure, facts = None, loop.policy.metadata
    with _catching(loop.signals), without_long_pauses():
        try:
            loop.run()
        except Fault as error:
            failure = str(error)
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
        finally:
            safety = loop.robot.close()
    about = {name: facts[name] for name in ("robot", "scenario", "method", "step_seconds")}
    about |= {"dry_run": loop.chosen.dry_run, "fault": failure, "safety": safety}
    about["handovers"] = loop.learner.handovers if loop.learner else 0
    try:
        document = loop.log.close(about)
    except OSError as error:  # What became of the robot must still be said.
        failure = failure or str(error)
    if failure is None:
        _log.info(safety)
    if loop.learner and not loop.learner.finish(wait=failure is None) and failure is None:
        _log.warning("The learner stored no run; see %s.", learner_link.OUTPUT)
    if failure is not None:
        raise Fault(f"stopped, as {failure}. {safety}")
    return document


def _driver(url: str, policy: ExportedPolicy, chosen: Serving) -> Robot:
    scheme, facts = url.partition("://")[0].strip().lower(), policy.metadata
    kind = "surveyor" if scheme == "surveyor" else "crazyflie" if scheme in _CFLIB else None
    if kind is None or "://" not in url:
        raise InputError(
            f"--robot is {url!r}; write surveyor://HOST:PORT, or a cflib URI such as radio://0/80/2M"
        )
    if facts["robot"] != kind:
        raise InputError(
            f"--robot={url} is a {kind}, and this policy for {facts['scenario']} was made for "
            f"{'a ' + facts['robot'] if facts['robot'] else 'no robot'}"
        )
    return (Surveyor if kind == "surveyor" else Crazyflie)(url, facts, chosen)


@contextlib.contextmanager
def _catching(signals: list[str]) -> Iterator[None]:
    """Notes the signals that would end the process. Only the main thread can."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")
    main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in names if main and hasattr(signal, name)]
    earlier = [
        signal.signal(n, lambda n, _: signals.append(signal.Signals(n).name)) for n in numbers
    ]
    try:
        yield
    finally:
        for number, handler in zip(numbers, earlier, strict=True):
            signal.signal(number, handler)
