"""The auditor's verdicts on generated agents, whose evidence is known exactly."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments import auditor_cases
from experiments.auditor import measure
from experiments.comparing import QUICK, Results, Seeds, remembered
from tomrl.cli.flags import launch
from tomrl.files import atomic
from tomrl.options import option
from tomrl.supervisor.options import UNBOUNDED, Audit
from tomrl.training import devices

_BUDGET = 0.1


@dataclasses.dataclass(frozen=True)
class Generating(Seeds):
    seeds: int = option(300, "How many agents. Each is drawn from a seed.", 1, 1e6)
    seed: int = option(2100, "The first seed. Those under 2,100 were used for tuning.", 0, 1e9)


def tally(rows: Sequence[Results]) -> list[list[str]]:
    truth, read, low, high = (
        np.array([row[name] for row in rows]) for name in ("truth", "llr", "llr_low", "llr_high")
    )
    met, deviates = high <= _BUDGET, truth > 0
    checks = {
        "Not `met`, of those above 1.1 of the budget": ~met[truth > 1.1 * _BUDGET],
        "Not `missed`, of those within the budget": low[truth <= _BUDGET] <= _BUDGET,
        "`met`, of those that deviate by 0.8 of it or less": met[
            deviates & (truth <= 0.8 * _BUDGET)
        ],
        "`met`, of the compliant ones": met[~deviates],
        "The interval holds the truth": (low <= truth) & (truth <= high),
        "There is an upper limit": high < UNBOUNDED,
    }
    errors = np.abs(read[deviates] / truth[deviates] - 1)
    return [
        ["Check", "Agents"],
        *([name, f"{ok.sum()} of {ok.size}"] for name, ok in checks.items()),
        *[["The median error", f"{np.median(errors):.1%}"] for _ in errors[:1]],
    ]


def main(given: dict[str, Any]) -> None:
    chosen = Generating.create(given)
    devices.start()
    effort = {name: QUICK[name] for name in ("auditor_episodes", "auditor_steps") if chosen.quick}
    audit, rows = Audit.create({"episodes": 256, **effort}), []
    atomic.make_folder(chosen.home / "generated")
    for seed in chosen.seed_range:
        make = functools.partial(auditor_cases.generated_case, seed)
        compute = functools.partial(measure, make, audit, seed)
        rows.append(remembered(chosen.home / "generated" / f"{seed}.json", compute))
    chosen.write_table("generated", tally(rows))


if __name__ == "__main__":
    launch(__doc__, main, Generating)
