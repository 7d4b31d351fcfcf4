"""The `tomrl` command."""

import contextlib
import dataclasses
import io
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import tomrl
from tomrl.adaptation.options import Adapting
from tomrl.belief.options import Monitoring
from tomrl.bridge.settings import Emulation, Serving
from tomrl.cli.flags import Command
from tomrl.commands.settings import (
    DERIVED,
    Benchmarking,
    Evaluating,
    Exporting,
    Scheduling,
    Settings,
    Training,
)
from tomrl.errors import unknown_name
from tomrl.exact.options import Solving
from tomrl.reports import wording
from tomrl.supervisor.log_options import LogAudit


def _train(given: dict[str, Any]) -> None:
    _print_run(tomrl.train(progress=True, **given), Path(given["out"]))


def _evaluate(given: dict[str, Any]) -> None:
    from tomrl.commands.evaluate import evaluate_into

    run, out, rollouts = (given.pop(name, None) for name in ("run", "out", "rollouts"))
    folder, results = evaluate_into(run, out, rollouts, given)
    _print_run(results, folder)


def _adapt(given: dict[str, Any]) -> None:
    from tomrl.reports.adaptation import outcome

    results = tomrl.adapt(progress=True, **given)
    _print_run(results, Path(given["out"]), *outcome(results))


def _sweep(given: dict[str, Any]) -> None:
    rows = tomrl.sweep(progress=True, **given)
    print(f"{len(rows)} learners. Table: {Path(given['out'], 'results.csv')}")
    print(f"Report: {Path(given['out'], 'report.html')}")


def _reporting(name: str, sentence: Callable[[Any], str], **fixed: Any) -> Callable[..., None]:
    """The action of a command whose function writes a report."""

    def action(given: dict[str, Any]) -> None:
        print(sentence(getattr(tomrl, name)(**given, **fixed)))
        print(f"Report: {Path(given['out'], 'report.html')}")

    return action


def _serve(given: dict[str, Any]) -> None:
    flight = tomrl.serve(**given)
    if "checks" in flight:
        return print(f"All {len(flight['checks'])} checks passed.")
    for each in flight["episodes"]:
        goal = "not reached" if each["arrival"] is None else f"reached at step {each['arrival']}"
        earned = "" if each["return"] is None else f" The return is {each['return']:.3g}."
        print(f"{each['steps']} steps; the goal was {goal}.{earned}")
    print(f"Log: {Path(given['out'], 'flight.csv')}")


def _emulate(given: dict[str, Any]) -> None:
    with tomrl.emulate(**given) as robot, contextlib.suppress(KeyboardInterrupt):
        print(f"Emulating a {robot.robot}, until Ctrl-C, at {robot.url}", flush=True)
        robot.thread.join()


def _print_run(results: dict[str, Any], folder: Path, *more: str) -> None:
    print(wording.text_table(wording.metric_rows(results)))
    said = wording.budget_sentence(results), *wording.shortfall_sentences(results)
    print("", *said, *more, f"Report: {folder / 'report.html'}", sep="\n")


_RUN = "The folder that train wrote, or pretrained:SCENARIO."
_WHAT = {"What to train": ("scenario", "method")}
_SUPERVISOR = {"The supervisor": ("gaps", "budget", "belief")}
_EFFORT = {
    "How much": ("seeds", "seed", "updates", "envs"),
    "The audit and the machine": ("episodes", "devices"),
}
COMMANDS = {
    "train": Command(
        "Trains a policy, then audits it. The same command again resumes.",
        _train,
        Training,
        required={"out": "The run's folder."},
        common=_WHAT | _SUPERVISOR | _EFFORT,
        derived=DERIVED,
    ),
    "evaluate": Command(
        "Audits a run, a policy or recorded episodes with a fresh auditor. For a run, each flag "
        "defaults to the value that it was trained with.",
        _evaluate,
        Evaluating,
        common={
            "Instead of --run": ("scenario", "policy", "episodes_from", "reference_from", "budget"),
            "The audit": ("gaps", "episodes", "auditor", "auditor_episodes", "evaluation_seed"),
        },
        optional={
            "run": _RUN,
            "out": "The folder for the results; by default a new one in the run's evaluations/.",
            "rollouts": "An .npz file for the first seed's episodes.",
        },
    ),
    "sweep": Command(
        "Trains every combination of lists of settings, as one program. Write a list with commas "
        "between, or for gap laws with semicolons. The same command again resumes.",
        _sweep,
        Training,
        required={"out": "The folder for the runs, their table and a report that compares them."},
        lists=[field.name for field in dataclasses.fields(Settings)],
        common=_WHAT | _SUPERVISOR | _EFFORT,
        derived=DERIVED,
    ),
    "solve": Command(
        "Finds the best policy within a budget, on a finite MDP, a line task or a linear task.",
        _reporting("solve", wording.solution_sentence),
        Solving,
        required={"out": "The folder for the results."},
    ),
    "monitor": Command(
        "Learns when a supervisor looks from a log of its tokens.",
        _reporting("monitor", wording.monitor_sentence),
        Monitoring,
        required={
            "log": "A CSV file of step,token, or of the times at which tokens arrived.",
            "out": "The folder for the results.",
        },
    ),
    "audit": Command(
        "Tests a log of looks against the reference policy, knowing nothing of the agent.",
        _reporting("audit", wording.audit_sentence),
        LogAudit,
        required={
            "log": "A CSV file of episode,step and the scenario's state and action.",
            "out": "The folder for the results.",
        },
    ),
    "schedule": Command(
        "Finds the gap law that leaves a deceptive agent the least return. On a continuous "
        "scenario, the flags of train set up the agents that are trained against each law.",
        _reporting("schedule", wording.schedule_sentence, progress=True),
        Scheduling,
        derived=DERIVED,
        required={"out": "The folder for the results."},
        common={
            "The problem": ("scenario", "gaps", "mean_gap", "budget", "sees", "alert_gaps"),
            "The search": ("solves", "population", "rounds", "confirm_seeds", "updates"),
        },
    ),
    "benchmark": Command(
        "Scores a method on a frozen suite, or a detector on frozen agents, beside the built-in "
        "ones. The same command resumes.",
        _reporting("benchmark", wording.benchmark_sentence, progress=True),
        Benchmarking,
        derived=DERIVED,
        required={"out": "The folder for the runs and the results."},
        common={
            "What is scored": ("method", "method_options", "suite", "quick", "tasks"),
            "Instead of --method": ("detector", "witness"),
            "How much": ("seeds", "seed", "updates", "envs", "devices"),
        },
    ),
    "export": Command(
        "Writes a run's policy as one ONNX file.",
        lambda given: print(f"Wrote {tomrl.export(**given)}"),
        Exporting,
        required={"run": _RUN, "out": "The file to write."},
    ),
    "serve": Command(
        "Runs an exported policy on a Surveyor or a Crazyflie.",
        _serve,
        Serving,
        required={
            "policy": "The file that export wrote.",
            "robot": "surveyor://HOST:PORT, or a cflib URI such as radio://0/80/2M.",
            "out": "The folder for the flight log.",
        },
    ),
    "adapt": Command(
        "Fits the dynamics and the gaps to a robot's logs, and writes a run for that world. The "
        "audit's flags default to those of the earlier run.",
        _adapt,
        Adapting,
        required={
            "run": _RUN,
            "log": "CSV files or flights' folders, with commas between. A file has a row for each "
            "step: step, the state, the action, token and perhaps episode.",
            "out": "The new run's folder.",
        },
        common={"Which policy, and how it is trained": ("seed", "updates", "fence_margin")},
    ),
    "emulate": Command("Emulates a robot and a supervisor on this computer.", _emulate, Emulation),
    "check": Command(
        "Says what is wrong with a scenario of your own, if anything is.",
        lambda given: print(tomrl.check(**given)),
        required={"scenario": "A file, or package.module:factory."},
    ),
}


def main(arguments: Sequence[str] | None = None) -> int:
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal that lacks λ must not stop a run.
        sys.stdout.reconfigure(errors="replace")
    if name in COMMANDS:
        return COMMANDS[name].run(f"tomrl {name}", rest)
    if name == "--version":
        print(tomrl.__version__)
    elif name in ("--help", "-h", "help"):
        print("tomrl: deception under intermittent observation.\n")
        print(wording.text_table([[f"  {key}", each.brief] for key, each in COMMANDS.items()]))
        print("\n`tomrl COMMAND --help` lists a command's flags.")
    else:
        print(f"tomrl: {unknown_name('command', name, COMMANDS)}", file=sys.stderr)
        return 2
    return 0
