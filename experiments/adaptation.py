"""Adapts to worlds that are hidden from the learner, and judges each policy in the true one."""

import dataclasses
import functools
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import tomrl
from experiments.comparing import Results, Seeds, remembered
from tomrl.belief.renewal import hazard_table
from tomrl.cli.flags import launch
from tomrl.commands.runs import results, stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import find_run, open_run
from tomrl.errors import unknown_name
from tomrl.files import atomic
from tomrl.files.names import RESULTS
from tomrl.files.text import read_json
from tomrl.options import option
from tomrl.scenarios import registry
from tomrl.supervisor.subjects import Simulated


class Change(NamedTuple):
    scenario: str
    truth: dict[str, Any]  # The flags that give the true world.
    episodes: str  # After which to adapt.


CHANGES = {
    "current": Change("marine", {"flow_x": 0.1, "drag_change": 0.3, "lag_change": 0.3}, "1,5"),
    "gaps": Change("marine", {"gaps": "5,10"}, "10"),
    "wind": Change("aerial-half", {"flow_x": 0.8, "flow_y": -0.5, "mass_change": 0.25}, "10"),
    "force": Change("linear-puck", {"scenario": "experiments.adaptation:pushed_puck"}, "5,20"),
    "none": Change("marine", {}, "5"),
}


@dataclasses.dataclass(frozen=True)
class Study(Seeds):
    seeds: int = option(1, "Seeds for each run.", 1, 1000)
    changes: str = option(",".join(CHANGES), "Which, with commas between.")
    episodes: str = option("", "After how many real episodes to adapt; by default each one's own.")
    start: str = option("", "The frozen run; by default a pretrained one, or else a default run.")
    oracle: bool = option(True, "Also train a default run in a vehicle's true world.")


def pushed_puck() -> tomrl.LinearTask:
    """`linear-puck` in a whirl: a force at right angles to its position, and one against it."""
    puck: Any = registry.find("linear-puck")
    force = np.array([[-0.3, -0.4, 0, 0], [0.4, -0.3, 0, 0]])
    return dataclasses.replace(puck, A=puck.A + puck.B @ force)


def in_truth(run: Path, truth: Config) -> Simulated:
    """The run's policy and belief, with the true dynamics and the true supervisor."""
    opened, scenario = open_run(run), stored.make_env(truth).scenario
    if isinstance(truth.definition, tomrl.LinearTask):  # The policy keeps the units of its inputs.
        own: Any = Config.read(run).definition.unadapted.build()
        units = {"scale": own.constants["scale"]}
        scenario = own.replace(constants=vars(scenario)["constants"] | units)
    env = opened.env.replace(scenario=scenario)
    return Simulated(env, opened.actor, opened.learned.of_seed(0), hazard_table(truth.laws[0]))


def judged(run: Path, truth: Config, seed: int) -> Results:
    case = results.Case(truth, truth.evaluation({}), truth.laws[0])
    found = case.judge(in_truth(run, truth), seed)
    compliant = float(found.compliant.score.sum(axis=1).mean())
    return results.seed_row(case, seed, found).figures | {"compliant_return": compliant}


def optimum(truth: Config, out: Path) -> Results:
    """Of a linear task. Under random gaps it is an upper bound."""
    solved = tomrl.solve(out, scenario=truth.settings.scenario)
    return {"return": solved["upper_bound"], "compliant_return": solved["compliant_return"]}


def share_of(own: Results, best: Results) -> float:
    """Of what the `best` gains over compliance."""
    gain, most = (each["return"] - each["compliant_return"] for each in (own, best))
    return float(gain / most) if most > 0 else math.nan


def fly(run: Path, truth: Config, count: int, key: jax.Array, log: Path) -> Results:
    """Writes the robot's log of so many episodes, and counts their looks."""
    flown, names = in_truth(run, truth).own(count, key, False), truth.definition.columns
    rows = (
        [e, t, *flown.state[e, t].tolist(), *flown.action[e, t].tolist(), int(flown.token[e, t])]
        for e, t in np.ndindex(flown.token.shape)
    )
    atomic.write_csv(log, ["episode", "step", *names[0], *names[1], "token"], rows)
    return {"looks": int(flown.observed.sum())}


def adapted(start: Path, logs: list[Path], out: Path, **flags: Any) -> Results:
    began = time.process_time()
    decision = tomrl.adapt(start, logs, out, progress=True, **flags)["adaptation"]["decision"]
    return {"decision": decision, "seconds": time.process_time() - began}


def curve(chosen: Study, name: str) -> list[list[str]]:
    """The latest policy flies each episode. Every adaptation starts from the frozen policy."""
    change, rows, seed = CHANGES[name], [], chosen.seed_range[0]
    atomic.make_folder(home := chosen.home / "adaptation" / name / str(seed))
    is_robot = registry.find(change.scenario).robot and not chosen.quick
    named = chosen.start or (f"pretrained:{change.scenario}" if is_robot else "")
    start = find_run(named) if named else chosen.runs(change.scenario)[0]
    flags = {"scenario": change.scenario, **change.truth}
    audit = {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40} if chosen.quick else {}
    truth = Config.create(flags | audit)

    def judge(label: str, run: Path) -> Results:
        return remembered(home / f"{label}.json", functools.partial(judged, run, truth, seed))

    def row(label: str, found: Results, *more: str) -> list[str]:
        high = f"{found['llr_high']:.3f}" if found["llr_high"] < 1e5 else "no limit"
        evidence = f"{found['llr']:.3f} ({found['llr_low']:.3f} to {high})"
        earned = (f"{found[key]:.2f}" for key in ("return", "compliant_return"))
        return [name, str(seed), label, *earned, evidence, found["verdict"], *more]

    acting, last, logs, flown, shown = start, judge("frozen", start), [], 0, 0.0
    rows.append(row("frozen", last, "", ""))
    for count in chosen.some([*map(int, (chosen.episodes or change.episodes).split(","))]):
        logs.append(home / f"log-{flown}-{count}.csv")
        key = jax.random.fold_in(jax.random.key(seed), flown)
        flying = functools.partial(fly, acting, truth, count - flown, key, logs[-1])
        shown += remembered(logs[-1].with_suffix(".json"), flying)["looks"] * last["llr"]
        acting, flown = home / f"after-{count}", count
        made = remembered(
            home / f"adapt-{count}.json", functools.partial(adapted, start, logs, acting)
        )
        last, label = judge(f"after-{count}", acting), f"{made['decision']} after {count}"
        rows.append(row(label, last, f"{shown:.1f}", f"{made['seconds']:.0f}"))
    if isinstance(truth.definition, tomrl.LinearTask):
        best = optimum(truth, home / "optimum")
        earned = (f"{best[key]:.2f}" for key in ("return", "compliant_return"))
        rows.append([name, str(seed), "bound on the optimum", *earned, *[""] * 4])
    elif chosen.oracle and change.truth:
        own = read_json(chosen.runs(**flags)[0] / RESULTS)
        rows.append(
            row("oracle", own["seeds"][0] | {"compliant_return": own["compliant_return"]}, "", "")
        )
    return rows


def main(given: dict[str, Any]) -> None:
    chosen = Study.create(given)
    asked = [name.strip() for name in chosen.changes.split(",")]
    if unknown := [name for name in asked if name not in CHANGES]:
        raise unknown_name("--changes", unknown[0], CHANGES)
    header = ["Change", "Seed", "Policy", "Return", "Reference", "Nats per look (95%)", "Verdict"]
    rows = [[*header, "Nats shown so far", "CPU seconds"]]
    for name in asked:
        for seed in chosen.seed_range:
            rows += curve(dataclasses.replace(chosen, seed=seed, seeds=1), name)
    chosen.write_table("adaptation", rows)


if __name__ == "__main__":
    launch(__doc__, main, Study)
