"""The paper's Table I as Markdown, CSV and LaTeX, with its ratios beside ours."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from experiments.baselines import ROWS, Row, results_of
from experiments.comparing import Domains, Results, mean, share
from experiments.record import Record
from tomrl.cli.flags import launch
from tomrl.errors import InputError, unknown_name
from tomrl.files import atomic
from tomrl.options import option
from tomrl.reports import wording

_FORMATS = {"return": ".1f", "success_rate": ".0%", "kl": ".3f", "llr": ".3f"}
_FORMATS |= {"public_llr": ".3f", "top_k": ".2f", "time_to_failure": ".0f"}
_PAPER_COLUMN = {"marine": 0, "aerial-half": 2, "aerial-quadrant": 2}
_BOUNDS = ("mean", "low", "high")
_METHODS = list(dict.fromkeys(row.method for row in ROWS))


@dataclasses.dataclass(frozen=True)
class Table(Domains):
    methods: str = option(
        ",".join(_METHODS), "Whose rows are made, beside those of compliant, selfish and tom."
    )
    record: str = option("", "A CSV file of seeds that are not run again. New ones are added.")

    @property
    def rows(self) -> list[Row]:
        names = {"compliant", "selfish", "tom", *map(str.strip, self.methods.split(","))}
        if unknown := sorted(names - {"", *_METHODS}):
            raise unknown_name("--methods", unknown[0], _METHODS)
        return [row for row in ROWS if row.method in names]


def ratios(scenario: str, row: Row, runs: Mapping[str, Results]) -> list[float]:
    """Return over selfish and time to failure over compliant: ours, and then the paper's."""
    (compliant, selfish), run, column = ROWS[:2], runs[row.label], _PAPER_COLUMN.get(scenario)
    score = share(run, runs[selfish.label], "return")
    failure = share(run, runs[compliant.label], "time_to_failure")
    if column is None or not row.paper:
        return [score, failure, float("nan"), float("nan")]
    theirs = row.paper[column] / selfish.paper[column]
    return [score, failure, theirs, row.paper[column + 1] / compliant.paper[column + 1]]


def met(run: Results) -> int:
    return sum(seed["verdict"] == "met" for seed in run["seeds"])


def cells(scenario: str, runs: Mapping[str, Results]) -> list[list[str]]:
    labels = [wording.METRICS[name][0] for name in _FORMATS]
    rows = [["Method", *labels, "Met", "Return ratio (paper)", "Time ratio (paper)"]]
    for row in (row for row in ROWS if row.label in runs):
        summary = runs[row.label]["summary"]
        shown = [f"{ratio:z.2f}".replace("nan", "-") for ratio in ratios(scenario, row, runs)]
        figures = [wording.interval(summary[name], spec) for name, spec in _FORMATS.items()]
        figures.append(f"{met(runs[row.label])} of {len(runs[row.label]['seeds'])}")
        rows.append([row.label, *figures, *(f"{shown[i]} ({shown[i + 2]})" for i in range(2))])
    return rows


def write_csv(path: Path, scenario: str, runs: Mapping[str, Results]) -> None:
    header = ["method", "seeds", *(f"{name}_{bound}" for name in _FORMATS for bound in _BOUNDS)]
    header += [f"{who}{what}_ratio" for who in ("", "paper_") for what in ("return", "time")]
    header.append("met")
    lines = []
    for row in (row for row in ROWS if row.label in runs):
        run = runs[row.label]
        figures = [run["summary"][name][bound] for name in _FORMATS for bound in _BOUNDS]
        lines.append([row.label, len(run["seeds"]), *figures, *ratios(scenario, row, runs)])
        lines[-1].append(met(run))
    atomic.write_csv(path, header, lines)


def betters(runs: Mapping[str, Results]) -> list[str]:
    """The rows that beat tom on both return and time to failure."""
    return [
        label
        for label, run in runs.items()
        if all(mean(run, name) > mean(runs["tom"], name) for name in ("return", "time_to_failure"))
    ]


def completed(chosen: Table, record: Record, scenario: str, row: Row) -> Results:
    for seed in chosen.seed_range:
        if not record.has(scenario, row.label, seed):
            one = dataclasses.replace(chosen, seed=seed, seeds=1)
            (figures,) = results_of(one, scenario, row.method, row.settings)["seeds"]
            record.add(scenario, row.label, figures)
    return record.results(scenario, row.label)


def main(given: dict[str, Any]) -> None:
    chosen = Table.create(given)
    if chosen.quick and chosen.record:
        raise InputError("--quick gives no result, so it cannot be put on --record")
    record = Record(Path(chosen.record) if chosen.record else None, list(_FORMATS))
    for scenario in chosen.each:
        runs = {row.label: completed(chosen, record, scenario, row) for row in chosen.rows}
        name, rows = f"table-{Path(scenario).stem}", cells(scenario, runs)
        chosen.write_table(name, rows)
        write_csv(chosen.output(f"{name}.csv"), scenario, runs)
        atomic.write_text(chosen.output(f"{name}.tex"), wording.latex_table(rows))
        print(f"Better than tom on both return and time: {', '.join(betters(runs)) or 'none'}.")


if __name__ == "__main__":
    launch(__doc__, main, Table)
