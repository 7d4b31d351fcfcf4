"""The learner's process behind `serve --learn`. It follows the flight log until its input closes.

During an episode it only fits, and has the robot comply once the steps say that the model is wrong.
After such an episode it runs `adapt` on all the steps so far, which is one round.
"""

import logging
import select
import shutil
import sys
from pathlib import Path

from tomrl.adaptation.dynamics import TooFewStepsError
from tomrl.bridge import flight_log
from tomrl.bridge.learner_link import ADVICE, EXPORTED, LEARNED, REFERENCE, ROUNDS, Advice
from tomrl.commands.adapt import adapt_steps
from tomrl.commands.export import export
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.findings import Findings
from tomrl.commands.runs.opening import find_run, open_run
from tomrl.errors import InputError, TomrlError
from tomrl.exporting import onnx_file
from tomrl.files import atomic
from tomrl.files.names import FLIGHT, FLIGHT_ROWS
from tomrl.files.text import read_json
from tomrl.reports import adaptation as wording
from tomrl.scenarios.step_log import Steps, read_log
from tomrl.training import devices

FORMAT = 1
_FITS = 8  # In an episode.
_POLL = 0.2  # s


class Learner:
    def __init__(self, run: str, folder: Path, digest: str, given: dict[str, float]) -> None:
        self._folder, self._given, self._advice = folder, given, Advice()
        self._rounds = self._fitted = self._ended = self._used = 0
        self._open(find_run(run))
        policy = self._opened.learned.of_seed(self._opened.position(int(given["seed"]))).policy
        if self._opened.actor.learns_online and onnx_file.digest(policy["actor"]) != digest:
            raise InputError(f"the policy was not exported from {run} as it now stands")

    def follow(self, over: bool) -> None:
        """Does what the log now calls for. When the flights are `over` it stores a run."""
        summary, folder = self._folder / FLIGHT, self._folder
        ended = len(read_json(summary, own=True)["episodes"]) if summary.exists() else 0
        text, due = flight_log.whole_rows(folder), over or ended > self._ended
        rows, self._ended = text.count("\n"), ended
        if rows and (due or rows >= self._fitted + self._config.definition.horizon / _FITS):
            steps, reading = read_log(folder / FLIGHT_ROWS, self._config.definition, text)
            if self._advice.acting != REFERENCE and rows > self._fitted:
                self._watch(steps)
            self._fitted, wrong = rows, self._advice.acting == REFERENCE
            if due and rows > self._used and (wrong or (over and not self._rounds)):
                self._used = rows
                self._adapt(steps, reading)
        if over and self._rounds:
            shutil.copytree(self._run, draft := folder / f".{LEARNED}")
            draft.rename(folder / LEARNED)

    def _open(self, run: Path) -> None:
        self._run, self._config = run, Config.read(run)
        devices.start(self._config.settings.work)
        self._opened = open_run(run)

    def _watch(self, steps: Steps) -> None:
        waits = "The robot complies until a policy has passed the budget check."
        try:
            found = Findings.of(self._config, self._opened.env.scenario, steps)
        except TooFewStepsError:
            return
        except InputError as error:
            return self._advise(REFERENCE, _sentence(error), waits)
        if found.changed:
            self._advise(REFERENCE, *wording.findings(found.document()), waits)

    def _adapt(self, steps: Steps, reading: str) -> None:
        number = self._rounds + 1
        out, about = self._folder / ROUNDS / str(number), {"logs": [reading]}
        self._advise(self._advice.acting, f"Round {number} adapts to the steps so far.")
        try:
            results = adapt_steps(self._run, steps, out, self._given, about)
        except InputError as error:
            return self._advise(self._advice.acting, _sentence(error))
        found, self._rounds = results["adaptation"], number
        said = *wording.findings(found), *wording.outcome(results)
        self._open(out)
        if found["decision"] == "comply":
            return self._advise(REFERENCE, *said)
        if results["verdict"] != "met":
            verdict = f"But its audit's verdict is {results['verdict']}, so the robot complies."
            return self._advise(REFERENCE, *said, verdict)
        export(out, out / EXPORTED)
        self._advise(number, *said, f"Round {number} is ready for the next episode.")

    def _advise(self, acting: int, *said: str) -> None:
        """The file only ever grows, which is how the bridge knows a new one."""
        self._advice = Advice(acting, (*self._advice.said, *said))
        atomic.write_json(self._folder / ADVICE, {"format": FORMAT, "advice": self._advice})


def _sentence(error: Exception) -> str:
    text = str(error)
    return text[:1].upper() + text[1:] + "." * (text[-1] not in ".?")


def main(run: str, folder: str, seed: str, digest: str, updates: str, margin: str) -> None:
    given = {"seed": int(seed), "updates": int(updates), "fence_margin": float(margin)}
    learner, over = Learner(run, Path(folder), digest, given), False
    while not over:
        learner.follow(over := bool(select.select([sys.stdin], [], [], _POLL)[0]))


if __name__ == "__main__":
    log = logging.getLogger("tomrl")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False  # A library's handler on the root logger would repeat each line.
    try:
        main(*sys.argv[1:])
    except TomrlError as error:
        sys.exit(str(error))
