"""Other libraries' SAC and PPO. They need an older JAX, and so an environment of their own."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from benchmarks.learner import ask
from tomrl.errors import TomrlError

NAMES = "brax", "rejax", "sbx", "rltools"


def python(folder: Path) -> Path:
    """That of the environment in `folder`, which is made if it is missing."""
    found = folder / "bin" / "python"
    if not found.exists():
        print(f"Installing the peers into {folder}.", flush=True)
        subprocess.run([sys.executable, "-m", "venv", str(folder)], check=True)
        wanted = Path(__file__).with_name("requirements.txt")
        if subprocess.run([str(found), "-m", "pip", "install", "-q", "-r", str(wanted)]).returncode:
            raise TomrlError(f"the peers could not be installed; remove {folder} and try again")
    return found


def train(python: Path, name: str, job: Mapping[str, Any], variables: Mapping[str, str]) -> Any:
    """The `Clock.record` of a `Job`, in a new process with those environment `variables`."""
    command = [str(python), "-m", "benchmarks.peers", name, json.dumps(job)]
    return ask(command, dict(os.environ) | {"JAX_ENABLE_COMPILATION_CACHE": "false", **variables})
