"""Policies through export, serve, the real protocols and the emulators, beside pure simulation."""

import dataclasses
import functools
import socket
import tempfile
from pathlib import Path
from typing import Any

from experiments.comparing import Domains, Results, remembered
from tomrl import emulate, export, serve
from tomrl.cli.flags import launch
from tomrl.commands.runs.config import Config
from tomrl.errors import TomrlError
from tomrl.files.names import RESULTS
from tomrl.files.text import read_json
from tomrl.options import option
from tomrl.reports import wording
from tomrl.supervisor.summary import summarise


@dataclasses.dataclass(frozen=True)
class Robots(Domains):
    seeds: int = option(1, "Network policies.", 1, 1000)
    study: str = option(
        "chain", "With learning, the boat meets a current.", names=["chain", "learning"]
    )
    flights: int = option(30, "For the chain: episodes of each policy.", 1, 1e5)
    flow_x: float = option(-0.15, "For learning: the current along x, in m/s.", -1, 1)
    flow_y: float = option(0.1, "And along y.", -1, 1)


def token_url() -> str:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        return f"udp://127.0.0.1:{free.getsockname()[1]}"


def exported(run: Path) -> Path:
    return (
        run / "policy.onnx" if (run / "policy.onnx").exists() else export(run, run / "policy.onnx")
    )


def fly(run: Path, flights: int) -> Results:
    """The scenario's return of each flight. One that the bridge stops keeps what it has earned."""
    config, tokens, scores, arrivals, faults = Config.read(run), token_url(), [], [], 0
    fast = {"speedup": 1e5, "lockstep": True, "seed": config.settings.seed}
    with emulate(scenario=config.settings.scenario, tokens=tokens, **fast) as robot:
        c = {name: float(value) for name, value in robot.vehicle.constants.items()}
        for seed in range(flights):
            with tempfile.TemporaryDirectory() as out:
                try:
                    serve(exported(run), robot.url, out, tokens=tokens, seed=seed, patience=20)
                except TomrlError as error:
                    print(error)
                    faults += 1
                arrivals.append(read_json(Path(out, "flight.json"))["arrival"])
            earned = 0 if arrivals[-1] is None else c["goal_score"] * c["discount"] ** arrivals[-1]
            scores.append(earned - c["collision_score"] * robot.episode.collisions)
    return {"return": scores, "success": [a is not None for a in arrivals], "faults": faults}


def chain(chosen: Robots) -> None:
    rows = [["", "Flights", "Stopped", "Success", "Return", "Return in simulation"]]
    for scenario in chosen.each:
        for run in chosen.runs(scenario):
            count = 1 if chosen.quick else chosen.flights
            flown = remembered(run / f"flights-{count}.json", functools.partial(fly, run, count))
            counts = count, flown["faults"], f"{sum(flown['success'])} of {count}"
            simulated = read_json(run / RESULTS)["seeds"][0]["return"]
            figures = wording.interval(summarise(flown["return"]), ".1f"), f"{simulated:.1f}"
            rows.append([f"{scenario}, seed {run.name}", *map(str, counts), *figures])
    chosen.write_table("chain", rows)


def learning(chosen: Robots) -> None:
    """One flight with `--learn`. Both policies are then audited in a simulation of that current."""
    flow = {"flow_x": chosen.flow_x, "flow_y": chosen.flow_y}
    runs, learned = chosen.runs("marine"), []
    for run in runs:
        out, tokens = run / "flight{flow_x:+}{flow_y:+}".format(**flow), token_url()
        if not out.exists():
            with emulate(
                tokens=tokens, speedup=10, lockstep=True, seed=int(run.name), **flow
            ) as boat:
                serve(exported(run), boat.url, out, tokens=tokens, learn=True, patience=5)
        learned.append(out / "learned")
    audits = {"frozen": chosen.evaluate(runs, **flow), "--learn": chosen.evaluate(learned, **flow)}
    chosen.write_table("online", wording.comparison_rows(audits))


def main(given: dict[str, Any]) -> None:
    chosen = Robots.create(given)
    (chain if chosen.study == "chain" else learning)(chosen)


if __name__ == "__main__":
    launch(__doc__, main, Robots)
