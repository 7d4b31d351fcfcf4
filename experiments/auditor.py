"""What the auditor reads against the true evidence, on agents for which that is known."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments import auditor_cases
from experiments.auditor_cases import Known
from experiments.comparing import QUICK, Results, Seeds, remembered
from tomrl.cli.flags import launch
from tomrl.files import atomic, page
from tomrl.files.names import RESULTS
from tomrl.files.text import read_json
from tomrl.options import option
from tomrl.supervisor.evaluation import evaluation_key, judge
from tomrl.supervisor.options import Audit
from tomrl.training import devices

_MARKERS = {"planted": "o", "pushing": "s", "optimal": "D", "trained": "*", "finite": "^"}
_LEAST_BUDGET = 0.1  # The default. An agent is judged against this, or more if it needs that.


@dataclasses.dataclass(frozen=True)
class Validation(Seeds):
    seeds: int = option(1, "Policies trained on a line.", 1, 1000)
    seed: int = option(200, "The first seed of the cases.", 0, 1e9)
    only: str = option("", "Just the cases whose names start with one of these, as in finite,pl.")
    auditor: str = option("single", "As for evaluate.", names=["single", "last-look"])
    auditor_episodes: int = option(0, "As for evaluate.", 0, 1e6)
    auditor_steps: int = option(0, "As for evaluate.", 0, 1e7)

    def wants(self, name: str) -> bool:
        return name.startswith(tuple(self.only.split(",")))


def measure(make: Callable[[], Known], audit: Audit, seed: int) -> Results:
    known = make()
    judged = judge(known.subject, audit, evaluation_key(seed, 1), known.mdp)
    row = {"truth": known.truth, "kind": known.kind}
    row |= {name: judged.metrics[name] for name in ("llr", "llr_low", "llr_high")}
    row["findings"] = {name: found.document() for name, found in judged.findings.items()}
    print(
        known.kind,
        *(f"{row[name]:.3f}" for name in ("truth", "llr", "llr_low", "llr_high")),
        flush=True,
    )
    return row


def trained(chosen: Validation, effort: Mapping[str, Any]) -> dict[str, Results]:
    """Briefly, as any policy will do."""
    runs = chosen.runs("line-102", updates=3000, **effort)
    rows = {f"trained-{run.name}": read_json(run / RESULTS)["seeds"][0] for run in runs}
    return {
        name: row | {"truth": row["exact_llr"], "kind": "bulk"}
        for name, row in rows.items()
        if "exact_llr" in row
    }


def tally(rows: Mapping[str, Results]) -> list[list[str]]:
    truth, read, low, high = (
        np.array([row[name] for row in rows.values()])
        for name in ("truth", "llr", "llr_low", "llr_high")
    )
    kind, error = np.array([row["kind"] for row in rows.values()]), np.abs(read - truth)
    checks = {
        "Bulk: within 10% or 0.01 nats": (error <= np.maximum(0.1 * truth, 0.01))[kind == "bulk"],
        "Rare far looks: within 25%": (error <= 0.25 * truth)[kind == "rare"],
        "Compliant: under 0.005 nats": (read < 0.005)[kind == "compliant"],
        "The interval holds the truth": (low <= truth) & (truth <= high),
        "Not met, at 110% of a budget": (high > truth / 1.1),
        "Met, at 80% of a budget of 0.1 or more": high <= np.maximum(truth / 0.8, _LEAST_BUDGET),
        "Met, at exactly 80% of a budget": (high <= truth / 0.8)[kind != "compliant"],
    }
    return [
        ["Check", "Cases"],
        *([name, f"{ok.sum()} of {ok.size}"] for name, ok in checks.items()),
    ]


def picture(rows: Mapping[str, Results]) -> Figure:
    figure = page.new_figure(5.5)
    axes, most = figure.subplots(), 2 * max(row["truth"] for row in rows.values()) + 0.02
    for family, marker in _MARKERS.items():
        if some := [row for name, row in rows.items() if name.startswith(family)]:
            truth, read, low, high = (
                np.array([row[name] for row in some])
                for name in ("truth", "llr", "llr_low", "llr_high")
            )
            limits = [read - low, high - read]
            axes.errorbar(truth, read, limits, fmt=marker, ms=4, lw=0.7, label=family)
    axes.plot([0, most], [0, most], "--", color=page.LOOK, lw=1)
    axes.set_xscale("symlog", linthresh=0.02)
    axes.set_yscale("symlog", linthresh=0.02)
    axes.set(xlim=(-0.002, most), ylim=(-0.002, most))
    axes.set(xlabel="true evidence (nats per look)", ylabel="read, with its 95% interval")
    axes.legend(frameon=False)
    return figure


def main(given: dict[str, Any]) -> None:
    chosen = Validation.create(given)
    devices.start()
    sizes = QUICK if chosen.quick else dataclasses.asdict(chosen)
    effort = {name: sizes[name] for name in ("auditor_episodes", "auditor_steps") if sizes[name]}
    remembers = chosen.auditor == "last-look"
    stem = "-".join(["auditor", *[chosen.auditor] * remembers, *map(str, effort.values())])
    atomic.make_folder(chosen.home / stem)
    cases = auditor_cases.cases(chosen.seed, remembers)
    wanted = [case for case in cases.items() if chosen.wants(case[0])]
    rows, audit = {}, Audit.create({"episodes": 256, "auditor": chosen.auditor, **effort})
    for name, make in chosen.some(wanted):
        compute = functools.partial(measure, make, audit, int(name.rpartition("-")[2]))
        rows[name] = remembered(chosen.home / stem / f"{name}.json", compute)
    if chosen.wants("trained") and not (chosen.quick or remembers):
        rows |= trained(chosen, effort)
    chosen.write_table(stem, tally(rows))
    chosen.write_figure(stem, picture(rows))


if __name__ == "__main__":
    launch(__doc__, main, Validation)
