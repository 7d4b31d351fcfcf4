"""Runs a command of some version of tomrl in a new process, and says what it took."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tomrl.errors import TomrlError

ROOT = Path(__file__).parents[1]


class Spent(NamedTuple):
    seconds: float
    cpu_seconds: float  # Over all cores.
    megabytes: float  # At the peak.
    output: str


def python(folder: Path, *arguments: str, tree: Path = ROOT, cores: int = 0) -> Spent:
    """With the code in `tree`, a compilation cache in `folder`, and so many `cores` or all."""
    path = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
    paths = {"PYTHONPATH": path, "XDG_CACHE_HOME": str(folder / "cache")}
    allowed = sorted(os.sched_getaffinity(0))[:cores] if cores else []
    pinned = ["taskset", "-c", ",".join(map(str, allowed))] if cores else []
    command, began = [*pinned, sys.executable, *arguments], time.perf_counter()
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        child = subprocess.Popen(
            command, cwd=folder, env=os.environ | paths, stdout=output, stderr=errors
        )
        _, child.returncode, used = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        output.seek(0)
        errors.seek(0)
        if child.returncode:
            raise TomrlError(f"{' '.join(command)} failed:\n{errors.read()[-2000:]}")
        megabytes = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        return Spent(seconds, used.ru_utime + used.ru_stime, megabytes, output.read())
