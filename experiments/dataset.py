"""Writes rollouts and tokens of the pretrained models, and a description of their fields."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import tomrl
from experiments.comparing import QUICK
from tomrl.cli.flags import launch
from tomrl.commands.runs.results import ROLLOUT_FIELDS
from tomrl.files import atomic
from tomrl.options import Options, option
from tomrl.reports import wording

_DESCRIPTION = """# Deceptive and compliant episodes under intermittent observation

Simulated by tomrl {version}; nothing here was recorded on a robot. Each scenario's folder holds:

- `rollouts.npz`: E episodes of H steps, with the arrays below and no pickles. Units are SI.
- `tokens.csv`: `episode,step,token,observed`. A token reports the look one step before it.
- `results.json` and `report.html`: the audit of just these episodes.

{fields}"""


@dataclasses.dataclass(frozen=True)
class Dataset(Options):
    out: str = option("runs/dataset", "The folder for the dataset. Finished parts are kept.")
    scenarios: str = option("marine,aerial-half,aerial-quadrant", "With commas between.")
    episodes: int = option(512, "Episodes of the agent, and of the reference.", 1, 1e5)
    quick: bool = option(False, "Use a tiny auditor: a check of the code, not a result.")


def main(given: dict[str, Any]) -> None:
    chosen = Dataset.create(given)
    audit = {name: QUICK[name] for name in ("auditor_episodes", "auditor_steps") if chosen.quick}
    for scenario in chosen.scenarios.split(","):
        folder = Path(chosen.out, scenario)
        archive = folder / "rollouts.npz"
        if not archive.exists():
            run = f"pretrained:{scenario}"
            tomrl.evaluate(run, folder, archive, episodes=chosen.episodes, **audit)
        with np.load(archive) as arrays:
            token, observed = arrays["token"], arrays["observed"]
        if len(token) != chosen.episodes:
            raise tomrl.InputError(f"{archive} has {len(token)} episodes; choose another --out")
        rows = np.stack([*np.indices(token.shape), token, observed], axis=-1).reshape(-1, 4)
        header = ["episode", "step", "token", "observed"]
        atomic.write_csv(folder / "tokens.csv", header, rows.tolist())
    fields = [["Array", "Holds"], *([f"`{name}`", text] for name, text in ROLLOUT_FIELDS.items())]
    text = _DESCRIPTION.format(version=tomrl.__version__, fields=wording.markdown_table(fields))
    atomic.write_text(Path(chosen.out, "README.md"), text)
    print(f"Wrote {chosen.out}")


if __name__ == "__main__":
    launch(__doc__, main, Dataset)
