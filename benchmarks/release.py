"""This code and an earlier commit in turns: `train`, an audit, the steps and the first action."""

import dataclasses
import io
import itertools
import json
import shutil
import statistics
import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import processes
from benchmarks.processes import ROOT
from tomrl.cli.flags import launch
from tomrl.errors import unknown_name
from tomrl.options import Options, option
from tomrl.reports.wording import text_table

_COMMANDS = {
    "marine": ("train", "--scenario=marine", "--seed=600"),
    "linear": ("train", "--scenario=masses:make", "--seed=600"),
    "audit": ("evaluate", "--run=pretrained:marine"),
}
_FIRST_ACTION = "import tomrl; tomrl.load('pretrained:marine').act([10, 0, 1.5, 1], False)"


@dataclasses.dataclass(frozen=True)
class Release(Options):
    commit: str = option("408e626", "The other commit of this repository.")
    parts: str = option("marine,linear,audit,steps,load", "What is timed, with commas between.")
    repeats: int = option(2, "Turns of each. The first has an empty compilation cache.", 1, 100)
    cores: int = option(0, "How many cores each process may use; 0 for all.", 0, 4096)


def timed(tree: Path, folder: Path, part: str, cores: int) -> dict[str, float]:
    def python(*arguments: str) -> processes.Spent:
        return processes.python(folder, *arguments, tree=tree, cores=cores)

    if part == "steps":
        rates = json.loads(python(str(ROOT / "benchmarks/watched.py")).output)
        return {f"{name}, watched steps/s": rate for name, rate in rates.items()}
    if part == "load":
        return {"first action, CPU ms": 1000 * python("-c", _FIRST_ACTION).cpu_seconds}
    out = Path(tempfile.mkdtemp(dir=folder))
    spent = python("-m", "tomrl", *_COMMANDS[part], f"--out={out}")
    verdict = json.loads((out / "results.json").read_text()).get("verdict", "none")
    print(f"{part} in {tree}: {spent.cpu_seconds:.0f} CPU seconds, verdict {verdict}", flush=True)
    units = "seconds", "CPU seconds", "peak MB"
    return {f"{part}, {unit}": figure for unit, figure in zip(units, spent[:3], strict=True)}


def main(given: dict[str, Any]) -> None:
    chosen = Release.create(given)
    for part in (parts := chosen.parts.split(",")):
        if part not in (known := [*_COMMANDS, "steps", "load"]):
            raise unknown_name("--parts", part, known)
    rows = [["", "This code", chosen.commit, "Ratio"]]
    with tempfile.TemporaryDirectory() as name:
        folder, other = Path(name), Path(name, "other")
        archive = subprocess.check_output(["git", "archive", "--", chosen.commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(other, filter="data")
        shutil.copy(ROOT / "benchmarks" / "masses.py", folder)
        for part in parts:
            shutil.rmtree(folder / "cache", ignore_errors=True)
            turns = [
                [timed(tree, folder, part, chosen.cores) for tree in (ROOT, other)]
                for _ in range(chosen.repeats)
            ]
            kinds = {", cold": turns[:1]} | ({", warm": turns[1:]} if turns[1:] else {})
            for label, (kind, own) in itertools.product(turns[0][0], kinds.items()):
                ours, theirs = (statistics.median(t[side][label] for t in own) for side in (0, 1))
                rows.append(
                    [label + kind, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}"]
                )
    print(text_table(rows))


if __name__ == "__main__":
    launch(__doc__, main, Release)
