"""The time and the peak memory of one seed's audit, each in a new process."""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from tomrl.cli.flags import launch
from tomrl.options import Options, option
from tomrl.reports.wording import text_table


@dataclasses.dataclass(frozen=True)
class Auditing(Options):
    run: str = option("pretrained:marine", "The run to audit.")
    sizes: str = option("0,0", "--auditor_episodes for each audit. The first may have to compile.")


def row(run: str, episodes: str) -> list[str]:
    with tempfile.TemporaryDirectory() as out:
        flags = [f"--run={run}", f"--out={out}", f"--auditor_episodes={episodes}"]
        began = time.perf_counter()
        command = [sys.executable, "-m", "tomrl", "evaluate", *flags]
        _, status, used = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise SystemExit(f"{' '.join(command)} failed")
        results = json.loads(Path(out, "results.json").read_text())
    figures = seconds, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024
    llr = "{llr:.3f} ({llr_low:.3f} to {llr_high:.3f})".format(**results["seeds"][0])
    return [f"{results['auditor_episodes']:,}", *(f"{each:,.0f}" for each in figures), llr]


def main(given: dict[str, Any]) -> None:
    chosen = Auditing.create(given)
    rows = [row(chosen.run, episodes) for episodes in chosen.sizes.split(",")]
    print(text_table([["Episodes", "Seconds", "Core-seconds", "Peak MB", "LLR"], *rows]))


if __name__ == "__main__":
    launch(__doc__, main, Auditing)
