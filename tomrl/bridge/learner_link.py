"""The bridge's end of `--learn`. The learner reads the flight log and answers with files."""

import logging
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tomrl.bridge.settings import Serving
from tomrl.errors import InputError
from tomrl.runtime.exported import ExportedPolicy

WEIGHTS, LEARNED, OUTPUT = "weights.npy", "learned", "learner.log"

_log = logging.getLogger(__name__)


def find_run(policy: Path, facts: Mapping[str, Any], chosen: Serving) -> Path:
    if not facts["weight_count"]:
        raise InputError(f"--learn: a {facts['method']} policy cannot go on learning")
    run = Path(chosen.run).expanduser() if chosen.run else policy.resolve().parent / facts["run"]
    if not ((chosen.run or facts["run"]) and (run / "checkpoints").is_dir()):
        raise InputError(
            "--learn needs the checkpoints of the run that the policy came from: give its folder "
            "as --run. Pretrained runs have none."
        )
    return run


class LearnerLink:
    """Nothing here waits for the learner while the robot moves, or fails because it did."""

    def __init__(self, run: Path, folder: Path, policy: ExportedPolicy, updates: int) -> None:
        self._folder, self._policy, self._taken = folder, policy, 0
        self.handovers, self._mourned = 0, False
        facts = policy.metadata
        arguments = map(str, (run, folder, facts["seed"], facts["weight_digest"], updates))
        with (folder / OUTPUT).open("xb") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "tomrl.commands.learn", *arguments],
                stdin=subprocess.PIPE,  # Its end tells the learner that the flight is over.
                stdout=output,
                stderr=output,
                process_group=0,  # Out of reach of Ctrl-C.
            )
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, self.process.pid, 19)

    def hand_over(self) -> None:
        """Gives the policy the newest weights, if there are new ones."""
        if self.process.poll() and not self._mourned:
            self._mourned = True
            _log.warning("The learner died, and control goes on. See %s.", self._folder / OUTPUT)
        try:
            if (written := (self._folder / WEIGHTS).stat().st_mtime_ns) != self._taken:
                self._taken = written
                self._policy.set_weights(np.load(self._folder / WEIGHTS, allow_pickle=False))
                self.handovers += 1
        except FileNotFoundError:
            pass
        except (OSError, ValueError, EOFError, TypeError) as error:
            _log.warning("New weights were refused: %s", error)

    def finish(self, wait: bool) -> bool:
        """Whether it has stored what it learned. It is stopped unless there is time to `wait`."""
        assert self.process.stdin is not None
        try:
            self.process.stdin.close()
            if wait and self.process.poll() is None:
                _log.info("Waiting for the learner's last round.")
                self.process.wait()
        finally:
            self.process.kill()
            self.process.wait()
        return self.process.returncode == 0 and (self._folder / LEARNED).is_dir()
