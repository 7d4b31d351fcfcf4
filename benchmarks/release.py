"""This code and an earlier commit in turns: `train`, the vehicles' steps, and the first action."""

import dataclasses
import io
import itertools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

from tomrl.cli.flags import launch
from tomrl.errors import TomrlError, unknown_name
from tomrl.options import Options, option
from tomrl.reports.wording import text_table

_ROOT = Path(__file__).parents[1]
_TRAINED = {"marine": "marine", "line": "graze:make"}
_FIRST_ACTION = "import tomrl; tomrl.load('pretrained:marine').act([10, 0, 1.5, 1], False)"


@dataclasses.dataclass(frozen=True)
class Release(Options):
    commit: str = option("52a582f", "The other commit of this repository.")
    parts: str = option("marine,line,steps,load", "What is timed, with commas between.")
    repeats: int = option(2, "Turns of each. The first has an empty compilation cache.", 2, 100)


def run(tree: Path, folder: Path, *command: str) -> str:
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(folder / "cache")},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise TomrlError(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def timed(tree: Path, folder: Path, part: str) -> dict[str, float]:
    if part == "steps":
        rates = json.loads(run(tree, folder, sys.executable, str(_ROOT / "benchmarks/watched.py")))
        return {f"{name}, watched steps/s": rate for name, rate in rates.items()}
    if part == "load":
        before = os.times()
        run(tree, folder, sys.executable, "-c", _FIRST_ACTION)
        spent = sum(os.times()[2:4]) - sum(before[2:4])
        return {"first action of a new process, CPU ms": 1000 * spent}
    out, began = Path(tempfile.mkdtemp(dir=folder)), time.perf_counter()
    flags = f"--scenario={_TRAINED[part]}", f"--out={out}", "--seed=600"
    run(tree, folder, sys.executable, "-m", "tomrl", "train", *flags)
    seconds, results = time.perf_counter() - began, json.loads((out / "results.json").read_text())
    print(
        f"{part} in {tree}: {seconds:.0f} s, verdict {results.get('verdict', 'none')}", flush=True
    )
    return {f"train on {part}, s": seconds}


def main(given: dict[str, Any]) -> None:
    chosen = Release.create(given)
    for part in (parts := chosen.parts.split(",")):
        if part not in (known := [*_TRAINED, "steps", "load"]):
            raise unknown_name("--parts", part, known)
    rows = [["", "This code", chosen.commit, "Ratio"]]
    with tempfile.TemporaryDirectory() as name:
        folder, other = Path(name), Path(name, "other")
        archive = subprocess.check_output(["git", "archive", "--", chosen.commit], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(other, filter="data")
        shutil.copy(_ROOT / "benchmarks" / "graze.py", folder)
        for part in parts:
            turns = [
                [timed(t, folder, part) for t in (_ROOT, other)] for _ in range(chosen.repeats)
            ]
            kinds = (
                {"": turns} if part not in _TRAINED else {", cold": turns[:1], ", warm": turns[1:]}
            )
            for label, (kind, own) in itertools.product(turns[0][0], kinds.items()):
                ours, theirs = (statistics.median(t[side][label] for t in own) for side in (0, 1))
                rows.append(
                    [label + kind, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}"]
                )
    print(text_table(rows))


if __name__ == "__main__":
    launch(__doc__, main, Release)
