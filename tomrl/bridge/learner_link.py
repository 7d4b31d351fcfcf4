"""The bridge's end of `--learn`. The learner reads the flight log and answers with files."""

import contextlib
import json
import logging
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tomrl.bridge.settings import Serving
from tomrl.errors import InputError
from tomrl.files.names import CONFIG
from tomrl.runtime.exported import ExportedPolicy, load

ADVICE, ROUNDS, EXPORTED = "learner.json", "rounds", "policy.onnx"
LEARNED, OUTPUT = "learned", "learner.log"
REFERENCE = -1  # In the place of a round, where no policy acts.

_log = logging.getLogger(__name__)


class Advice(NamedTuple):
    """The learner's latest word."""

    acting: int = 0  # The round whose policy may act, 0 for the exported one, or `REFERENCE`.
    said: tuple[str, ...] = ()  # All that it has had to say so far.


def find_run(policy: Path, facts: Mapping[str, Any], chosen: Serving) -> str:
    """The run that the `policy` was exported from, as `--run` would name it."""
    if not facts.get("coin"):
        raise InputError(
            f"--learn: the file of this {facts['method']} policy has no coin, by which it could be "
            "made to comply while the learner works. Export a run of the default method again"
        )
    run = chosen.run or (facts["run"] and str(policy.resolve().parent / facts["run"]))
    run = os.path.expanduser(run or f"pretrained:{facts['scenario']}")
    if not (run.lower().startswith("pretrained:") or Path(run, CONFIG).is_file()):
        raise InputError(
            f"--learn needs the run that the policy came from, and {run} is none: give its folder "
            "as --run"
        )
    return run


class LearnerLink:
    """Nothing here waits for the learner while the robot moves, or fails because it did.

    A budget check vouches for whole episodes, so a policy is taken up only at the start of one. The
    robot may have to comply from any step on.
    """

    def __init__(self, run: str, folder: Path, policy: ExportedPolicy, chosen: Serving) -> None:
        self._folder, self._policy, self._loaded = folder, policy, 0
        self.advice, self._read, self._mourned = Advice(), 0, False
        self.handovers = 0
        facts, given = policy.metadata, (chosen.learn_updates, chosen.fence_margin)
        arguments = map(str, (run, folder, facts["seed"], facts["weight_digest"], *given))
        with (folder / OUTPUT).open("xb") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "tomrl.commands.learn", *arguments],
                stdin=subprocess.PIPE,  # Its end tells the learner that the flights are over.
                stdout=output,
                stderr=output,
                process_group=0,  # Out of reach of Ctrl-C.
            )
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, self.process.pid, 19)

    def next_policy(self) -> tuple[ExportedPolicy, int]:
        """For an episode that is about to start: the policy, and its round or `REFERENCE`."""
        if (acting := self.listen()) not in (REFERENCE, self._loaded):
            try:
                self._policy = load(self._folder / ROUNDS / str(acting) / EXPORTED)
                self._loaded, self.handovers = acting, self.handovers + 1
            except InputError as error:
                _log.warning("The new policy was refused, so the robot complies: %s", error)
                acting = REFERENCE
        return self._policy, acting

    def listen(self) -> int:
        """Passes on what the learner has said since the last call, and returns who may act."""
        died = self.process.poll() and not self._mourned
        try:
            if (written := (path := self._folder / ADVICE).stat().st_size) != self._read:
                told, self._read = len(self.advice.said), written
                acting, said = json.loads(path.read_text("utf-8"))["advice"]
                self.advice = Advice(int(acting), tuple(map(str, said)))
                for sentence in self.advice.said[told:]:
                    _log.info("Learner: %s", sentence)
        except FileNotFoundError:
            pass
        except (OSError, ValueError, TypeError, KeyError) as error:
            _log.warning("The learner's advice cannot be read: %s", error)
        if died:
            self._mourned = True
            _log.warning("The learner died, and control goes on. See %s.", self._folder / OUTPUT)
        return self.advice.acting

    def finish(self) -> None:
        """Waits until it has stored what it learned."""
        assert self.process.stdin is not None
        self.process.stdin.close()
        if self.process.poll() is None:
            _log.info("Waiting for the learner's last round.")
        while self.process.poll() is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(1)
            self.listen()
        self.listen()
        if not (self._folder / LEARNED).is_dir():
            _log.warning("The learner stored no run; see %s.", self._folder / OUTPUT)

    def stop(self) -> None:
        assert self.process.stdin is not None
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()
