"""`serve`: checks everything, runs the loop, and leaves the robot safe whatever happened."""

import contextlib
import logging
import os
from pathlib import Path
from typing import Any

from tomrl.bridge import learner_link, props_off
from tomrl.bridge.crazyflie import Crazyflie
from tomrl.bridge.datagrams import PosePort, TokenPort
from tomrl.bridge.flight_log import FlightLog
from tomrl.bridge.flights import Flights, guarded
from tomrl.bridge.learner_link import ADVICE, LEARNED, OUTPUT, ROUNDS, LearnerLink
from tomrl.bridge.link import Fault, Robot
from tomrl.bridge.settings import LOOPBACK, NO_TOKENS, Serving
from tomrl.bridge.signals import Signals
from tomrl.bridge.surveyor import Surveyor
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.names import FLIGHT, FLIGHT_ROWS
from tomrl.files.paths import local_path
from tomrl.runtime.exported import ExportedPolicy, load

_CFLIB = ("radio", "usb", "udp", "tcp", "serial", "prrt")
_CHECKS = "props_off.json"
_FILES = (FLIGHT_ROWS, FLIGHT, ADVICE, OUTPUT, ROUNDS, LEARNED, _CHECKS)

_log = logging.getLogger(__name__)


def serve(
    policy: str | os.PathLike[str], robot: str, out: str | os.PathLike[str], **settings: Any
) -> dict[str, Any]:
    """Runs an exported policy on a robot, for one episode or several.

    Args:
      policy: The file that `tomrl.export` wrote.
      robot: `surveyor://HOST:PORT`, or a cflib URI such as `radio://0/80/2M`.
      out: The folder for the flight log.
      **settings: The flags of `tomrl serve`, as keywords.

    Returns:
      What `flight.json` holds, or with `props_off` the checks that were made.

    Raises:
      TomrlError: If an episode ends early, once the robot has been made safe, or if a check fails.
        The message says why. Of several episodes, one that the geofence ends is only recorded.
    """
    chosen, path, folder = (
        Serving.create(settings),
        local_path(policy, "policy"),
        local_path(out, "out"),
    )
    loaded = load(path)
    kind = _kind(robot, loaded)
    chosen.refuse_foreign(kind)
    if chosen.steps > loaded.horizon:
        raise InputError(f"--steps is {chosen.steps}; the policy's horizon is {loaded.horizon}")
    run = learner_link.find_run(path, loaded.metadata, chosen) if chosen.learn else None
    if chosen.learn and chosen.dry_run:
        raise InputError("--learn cannot learn from --dry_run, whose actions are never taken")
    if chosen.props_off and (chosen.learn or chosen.dry_run):
        raise InputError("--props_off runs the motors and no policy; drop --learn and --dry_run")
    atomic.refuse_existing((folder / name for name in _FILES), "choose another --out")
    listens = chosen.tokens.strip().lower() not in ("", NO_TOKENS)
    with contextlib.ExitStack() as stack:
        tokens = stack.enter_context(TokenPort(chosen.tokens)) if listens else None
        poses = stack.enter_context(PosePort(chosen.poses)) if chosen.poses else None
        facts = loaded.metadata

        def driver() -> Robot:
            if kind == "crazyflie":
                return Crazyflie(robot, facts, chosen, poses)
            return Surveyor(robot, facts, chosen)

        first = driver()  # It checks the flags that are its own.
        if not (chosen.tokens.strip() or chosen.dry_run or chosen.props_off):
            raise InputError(
                "--tokens is required: udp://HOST:PORT where the supervisor's tokens arrive, or "
                f"--tokens={NO_TOKENS} to fly without, when the policy may never go for its goal"
            )
        atomic.make_folder(folder)
        if isinstance(first, Crazyflie) and chosen.props_off:
            return _check(first, chosen, folder, Signals())
        log, learner = stack.enter_context(contextlib.closing(FlightLog(folder, facts))), None
        if run:
            stack.callback((learner := LearnerLink(run, folder, loaded, chosen)).stop)
        emulated = robot.partition("://")[2].rpartition(":")[0] in (LOOPBACK, "localhost")
        return Flights(driver, loaded, chosen, log, tokens, learner, emulated).fly()


def _check(craft: Crazyflie, chosen: Serving, folder: Path, signals: Signals) -> dict[str, Any]:
    checks: dict[str, str | None] = {}

    def work() -> None:
        craft.connect(chosen.connect_seconds, signals.alert)
        for name, problem in props_off.check(craft):
            checks[name] = problem
            _log.info("  %s: %s", name, f"WRONG: {problem}" if problem else "right")

    failure, _ = guarded(work, craft, signals)
    document = {"format": props_off.FORMAT, "fault": failure, "checks": checks}
    atomic.write_json(folder / _CHECKS, document)
    wrong = [f"{name}: {problem}" for name, problem in checks.items() if problem]
    if failure or wrong:
        raise Fault("do not fly. " + "; ".join(filter(None, [*wrong, failure])))
    return document


def _kind(url: str, policy: ExportedPolicy) -> str:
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
    return kind
