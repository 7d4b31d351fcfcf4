"""The three beliefs across laws, delays and noise, and what a wrong law costs the agent."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tomrl.belief import laws, log_fit, scoring
from tomrl.belief.base import FilterBelief, Timetable
from tomrl.belief.options import Monitoring
from tomrl.belief.renewal import hazard_table, make_channel, sample_looks
from tomrl.cli.flags import launch
from tomrl.commands.monitor import fit
from tomrl.exact import occupancy, optimum
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem
from tomrl.files import atomic, page
from tomrl.options import Options, option
from tomrl.reports import wording
from tomrl.scenarios.finite.definition import corridor
from tomrl.training import devices

# None of these laws was tuned on.
_LAWS = ("8,18", "humps:7,29", "geometric:6,26,0.12", "table:8=0.35,13=0.25,21=0.25,27=0.15")
_CHANNELS: dict[str, dict[str, Any]] = {
    "late and noisy": {"delay": 3, "hit_rate": 0.9, "false_rate": 0.02},
    "perfect": {},
    "random delay": {"delay": 2, "delay_spread": 3, "hit_rate": 0.9, "false_rate": 0.02},
}
_WRONG_LAWS = ("4,8", "6,6", "1,11", "3,6", "6,12")


@dataclasses.dataclass(frozen=True)
class Beliefs(Options):
    out: str = option("runs/belief", "The folder for the report.")
    steps: int = option(40_000, "Steps in each log. The second half is scored.", 4000, 5e6)
    seeds: int = option(3, "Logs for each law and channel.", 1, 1000)
    seed: int = option(100, "The first seed.", 0, 1e9)
    channel: str = option("all", "How looks are reported.", names=["all", *_CHANNELS])


def score(gaps: str, channel: dict[str, Any], steps: int, seed: int) -> list[float]:
    """The filter's gain; then each learned belief's share of it, and its calibration error."""
    hazard, tokens = (
        hazard_table(laws.parse_gaps(gaps)),
        make_channel(Monitoring(**channel)),
    )
    looks = jax.device_get(sample_looks(jax.random.key(seed), hazard, tokens, steps))
    exact, half = FilterBelief(Timetable(hazard, hazard, jnp.int32(0)), tokens, 1), steps // 2
    truth = looks.observed[half:]
    figures = [
        scoring.gain(log_fit.follow(exact, exact.init(hazard), looks.token)[0][half:], truth)
    ]
    for model in ("hazard", "lstm"):
        belief = fit(looks.token, Monitoring(model=model, seed=seed, **channel))[0][half:]
        figures += [
            scoring.gain(belief, truth) / figures[0],
            scoring.reliability(belief, truth).error,
        ]
    return figures


def belief_rows(chosen: Beliefs) -> list[list[str]]:
    rows = [["Tokens", "Law", "Filter's gain", "Hazard's share", "Error", "LSTM's share", "Error"]]
    for name, channel in _CHANNELS.items():
        for gaps in _LAWS if chosen.channel in ("all", name) else ():
            print(f"{name}: {gaps}", flush=True)
            seeds = range(chosen.seed, chosen.seed + chosen.seeds)
            columns = np.array([score(gaps, channel, chosen.steps, seed) for seed in seeds]).T
            cells = [f"{column.mean():.3f}" for column in columns]
            for i in (1, 3) if chosen.seeds > 1 else ():
                cells[i] += f" ({columns[i].min():.3f} to {columns[i].max():.3f})"
            rows.append([name, gaps, *cells])
    return rows


def wrong_law_rows() -> list[list[str]]:
    """Exact figures of the policy that is optimal for one law, under a supervisor with another."""
    rows, mdp = [["Believed \\ true", *_WRONG_LAWS]], corridor()
    for believed in _WRONG_LAWS:
        policy = optimum.solve(
            Problem.create(mdp, laws.parse_gaps(believed)), 0.3, Solving()
        ).policy
        figures = (occupancy.evaluate(mdp, laws.parse_gaps(true), policy) for true in _WRONG_LAWS)
        rows.append([believed, *(f"{each.score:.2f} / {each.evidence:.2f}" for each in figures)])
    return rows


def main(given: dict[str, Any]) -> None:
    chosen = Beliefs.create(given)
    atomic.make_folder(Path(chosen.out))
    devices.start()
    tables = {
        "Log-loss gain over a constant rate (nats per step), and calibration error": belief_rows(
            chosen
        ),
        "A wrong law on corridor at a budget of 0.3: return / nats per look": wrong_law_rows(),
    }
    parts = [
        part for title, rows in tables.items() for part in (page.heading(title), page.table(rows))
    ]
    atomic.write_text(Path(chosen.out, "report.html"), page.document("Learned beliefs", parts))
    for title, rows in tables.items():
        print(f"\n{title}\n{wording.text_table(rows)}")


if __name__ == "__main__":
    launch(__doc__, main, Beliefs)
