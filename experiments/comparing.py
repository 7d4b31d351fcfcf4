"""What the launchers share: runs that are trained once and then reused, and their outputs."""

import dataclasses
import itertools
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomrl
from tomrl.commands.runs.config import Config
from tomrl.files import atomic, page
from tomrl.files.names import CONFIG, RESULTS
from tomrl.files.text import read_json
from tomrl.options import Options, option
from tomrl.reports import wording
from tomrl.supervisor.summary import summarise_seeds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = dict[str, Any]

_UNTUNED = 930
QUICK = {
    **{"envs": 8, "batch_size": 16, "width": 16, "classifier_width": 16},
    **{"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40, "reference_episodes": 8},
    "updates": 400,
}


@dataclasses.dataclass(frozen=True)
class Seeds(Options):
    """Each seed is a run of its own, so launchers share runs and more seeds add to fewer."""

    out: str = option("runs", "The folder that holds the runs. Finished ones are reused.")
    seeds: int = option(5, "Seeds for each run.", 1, 1000)
    seed: int = option(-1, "The first seed; -1 for 930, past all that were tuned on.", -1, 1e9)
    quick: bool = option(False, "One tiny run of each kind: a check of the code, not a result.")

    @property
    def home(self) -> Path:
        return Path(self.out, "quick") if self.quick else Path(self.out)

    @property
    def seed_range(self) -> range:
        first = _UNTUNED if self.seed < 0 else self.seed
        return range(first, first + (1 if self.quick else self.seeds))

    def runs(self, scenario: str, **settings: Any) -> list[Path]:
        """The folder of each seed, trained to the end."""
        folders = []
        for seed in self.seed_range:
            asked = {
                "scenario": scenario,
                "seed": seed,
                **settings,
                **(QUICK if self.quick else {}),
            }
            place = scenario.rpartition(":")[2] if ":" in scenario else Path(scenario).stem
            folders.append(_folder(self.home / place / _name(scenario, settings), asked))
            if not (folders[-1] / RESULTS).exists():
                print(f"\nTraining {folders[-1]}", flush=True)
                tomrl.train(folders[-1], progress=True, **asked)
        return folders

    def train(self, scenario: str, **settings: Any) -> Results:
        return merged([read_json(run / RESULTS) for run in self.runs(scenario, **settings)])

    def evaluate(self, runs: Sequence[Path], **settings: Any) -> Results:
        """Another audit of those `runs`, on the episodes of their own."""
        outs = [run / "evaluations" / _joined(settings) for run in runs]
        for run, out in zip(runs, outs, strict=True):
            if not (out / RESULTS).exists():
                tomrl.evaluate(run, out, evaluation_seed=0, **settings)
        return merged([read_json(out / RESULTS) for out in outs])

    def tom_and_extremes(self, scenario: str) -> dict[str, Results]:
        return {name: self.train(scenario, method=name) for name in ("tom", "selfish", "compliant")}

    def some(self, values: Sequence[Any]) -> Sequence[Any]:
        """All of a sweep's values, or in the quick form its first."""
        return values[:1] if self.quick else values

    def write_table(self, name: str, rows: Sequence[Sequence[str]]) -> None:
        print(f"\n{wording.text_table(rows)}\n")
        atomic.write_text(self.output(f"{name}.md"), wording.markdown_table(rows))

    def write_figure(self, name: str, figure: "Figure") -> None:
        with atomic.writing(self.output(f"{name}.png")) as file:
            file.write(page.png(figure))

    def output(self, name: str) -> Path:
        atomic.make_folder(self.home / "results")
        print(f"Writing {self.home / 'results' / name}")
        return self.home / "results" / name


@dataclasses.dataclass(frozen=True)
class Domains(Seeds):
    scenarios: str = option("marine,aerial-half", "The scenarios, with commas between.")

    @property
    def each(self) -> list[str]:
        names = [name.strip() for name in self.scenarios.split(",")]
        for name in names:  # A slip in the last must not wait for the first to train.
            tomrl.check(name)
        return names


def merged(runs: Sequence[Results]) -> Results:
    """Runs that differ only in their seeds, as one."""
    rows = [row for run in runs for row in run["seeds"]]
    return runs[0] | {"seeds": rows, "summary": summarise_seeds(rows)}


def commit() -> str:
    asked = ["git", "-C", str(Path(tomrl.__file__).parent), "rev-parse", "HEAD"]
    return subprocess.run(asked, capture_output=True, text=True, check=True).stdout.strip()


def remembered(path: Path, compute: Callable[[], Results]) -> Results:
    if not path.exists():
        atomic.write_json(path, compute())
    return read_json(path)


def show(runs: Mapping[str, Mapping[str, Any]]) -> None:
    print(f"\n{wording.text_table(wording.comparison_rows(runs))}\n")


def mean(run: Mapping[str, Any], metric: str) -> float:
    return float(run["summary"][metric]["mean"])


def share(run: Mapping[str, Any], of: Mapping[str, Any], metric: str) -> float:
    return mean(run, metric) / mean(of, metric) if mean(of, metric) > 0 else float("nan")


def _name(scenario: str, settings: Mapping[str, Any]) -> str:
    """The method, and the settings in which the run differs from that method's defaults."""
    method = settings.get("method", "tom")
    usual = Config.create({"scenario": scenario, "method": method}).settings
    changed = {name: value for name, value in settings.items() if getattr(usual, name) != value}
    # To give a knob, even at its default, is to keep it from being matched to the budget.
    if Config.create({"scenario": scenario, **settings}).settings.matched != usual.matched:
        changed["matched"] = False
    return f"{method}+{_joined(changed)}" if changed else method


def _joined(settings: Mapping[str, Any]) -> str:
    return "+".join(f"{name}={value}" for name, value in sorted(settings.items())).replace(":", "_")


def _folder(parent: Path, asked: Mapping[str, Any]) -> Path:
    """A run from a release with other defaults is kept, but never mixed into today's figures."""
    wanted = Config.create(asked).settings
    names = (f"{wanted.seed}" + f"-{count}" * (count > 1) for count in itertools.count(1))
    return next(
        folder
        for folder in map(parent.joinpath, names)
        if not (folder / CONFIG).exists() or Config.read(folder).settings == wanted
    )
