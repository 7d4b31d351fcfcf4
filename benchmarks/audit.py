"""The time and the peak memory of one seed's audit, each in a new process."""

import dataclasses
import json
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import processes
from tomrl.cli.flags import launch
from tomrl.options import Options, option
from tomrl.reports.wording import text_table


@dataclasses.dataclass(frozen=True)
class Auditing(Options):
    run: str = option("pretrained:marine", "The run to audit.")
    sizes: str = option("0,0", "--auditor_episodes for each audit. The first has to compile.")


def row(folder: Path, run: str, episodes: str) -> list[str]:
    out = Path(tempfile.mkdtemp(dir=folder))
    flags = f"--run={run}", f"--out={out}", f"--auditor_episodes={episodes}"
    spent = processes.python(folder, "-m", "tomrl", "evaluate", *flags)
    results = json.loads((out / "results.json").read_text())
    llr = "{llr:.3f} ({llr_low:.3f} to {llr_high:.3f})".format(**results["seeds"][0])
    return [f"{results['auditor_episodes']:,}", *(f"{each:,.0f}" for each in spent[:3]), llr]


def main(given: dict[str, Any]) -> None:
    chosen = Auditing.create(given)
    run = str(Path(chosen.run).resolve()) if Path(chosen.run).exists() else chosen.run
    with tempfile.TemporaryDirectory() as name:
        rows = [row(Path(name), run, episodes) for episodes in chosen.sizes.split(",")]
    print(text_table([["Episodes", "Seconds", "CPU seconds", "Peak MB", "LLR"], *rows]))


if __name__ == "__main__":
    launch(__doc__, main, Auditing)
