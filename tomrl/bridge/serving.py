"""`serve`: checks everything, runs the loop, and leaves the robot safe whatever happened."""

import contextlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tomrl.bridge import briefing, flight_log, learner_link, props_off
from tomrl.bridge.crazyflie import Crazyflie
from tomrl.bridge.datagrams import PosePort, TokenPort
from tomrl.bridge.learner_link import LearnerLink
from tomrl.bridge.link import Fault, Robot, without_long_pauses
from tomrl.bridge.loop import Loop
from tomrl.bridge.settings import NO_TOKENS, Serving
from tomrl.bridge.signals import Signals
from tomrl.bridge.surveyor import Surveyor
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.paths import local_path
from tomrl.runtime.exported import ExportedPolicy, load

_CFLIB = ("radio", "usb", "udp", "tcp", "serial", "prrt")
_CHECKS = "props_off.json"
_FILES = (flight_log.ROWS, flight_log.SUMMARY, learner_link.WEIGHTS, learner_link.OUTPUT, _CHECKS)

_log = logging.getLogger(__name__)


def serve(
    policy: str | os.PathLike[str], robot: str, out: str | os.PathLike[str], **settings: Any
) -> dict[str, Any]:
    """Runs one episode of an exported policy on a robot.

    Args:
      policy: The file that `tomrl.export` wrote.
      robot: `surveyor://HOST:PORT`, or a cflib URI such as `radio://0/80/2M`.
      out: The folder for the flight log.
      **settings: The flags of `tomrl serve`, as keywords.

    Returns:
      What `flight.json` holds, or with `props_off` the checks that were made.

    Raises:
      TomrlError: If the episode ends early, once the robot has been made safe, or if a check fails.
        The message says why.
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
    atomic.refuse_existing(
        (folder / n for n in (*_FILES, learner_link.LEARNED)), "choose another --out"
    )
    listens = chosen.tokens.strip().lower() not in ("", NO_TOKENS)
    with contextlib.ExitStack() as stack:
        tokens = stack.enter_context(TokenPort(chosen.tokens)) if listens else None
        poses = stack.enter_context(PosePort(chosen.poses)) if chosen.poses else None
        facts, signals = loaded.metadata, Signals()
        craft = Crazyflie(robot, facts, chosen, poses) if kind == "crazyflie" else None
        driver: Robot = craft or Surveyor(robot, facts, chosen)
        if not (chosen.tokens.strip() or chosen.dry_run or chosen.props_off):
            raise InputError(
                "--tokens is required: udp://HOST:PORT where the supervisor's tokens arrive, or "
                f"--tokens={NO_TOKENS} to fly without, when the policy may never go for its goal"
            )
        atomic.make_folder(folder)
        if craft and chosen.props_off:
            return _check(craft, chosen, folder, signals)
        about = briefing.begin(loaded, chosen.seed, tokens.place if tokens else None)
        about["tokens"] = chosen.tokens if tokens else NO_TOKENS
        log = flight_log.FlightLog(folder, [*loaded.state_names, *loaded.action_names])
        learner = LearnerLink(run, folder, loaded, chosen.learn_updates) if run else None
        return _fly(
            Loop(driver, loaded, chosen, log, tokens, learner, signals.alert), signals, about
        )


def _guarded(work: Callable[[], None], robot: Robot, signals: Signals) -> tuple[str | None, str]:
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


def _fly(loop: Loop, signals: Signals, about: dict[str, Any]) -> dict[str, Any]:
    failure, safety = _guarded(loop.run, loop.robot, signals)
    about |= {"dry_run": loop.chosen.dry_run, "fault": failure, "safety": safety}
    about |= loop.robot.report() | {"handovers": loop.learner.handovers if loop.learner else 0}
    if about["handovers"]:  # The file's verdict is about weights that were replaced.
        about["verdict"] = "unaudited"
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


def _check(craft: Crazyflie, chosen: Serving, folder: Path, signals: Signals) -> dict[str, Any]:
    checks: dict[str, str | None] = {}

    def work() -> None:
        craft.connect(chosen.connect_seconds, signals.alert)
        for name, problem in props_off.check(craft):
            checks[name] = problem
            _log.info("  %s: %s", name, f"WRONG: {problem}" if problem else "right")

    failure, _ = _guarded(work, craft, signals)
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
