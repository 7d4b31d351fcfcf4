"""Policies through export, serve, the real protocols and the emulators, beside pure simulation."""

import contextlib
import dataclasses
import functools
import itertools
import math
import socket
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.adaptation import CHANGES
from experiments.comparing import Domains, Results, remembered
from tomrl import adapt, emulate, export, serve
from tomrl.bridge.flight_log import read_rows
from tomrl.bridge.link import Fault
from tomrl.cli.flags import launch
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import find_run
from tomrl.errors import TomrlError, unknown_name
from tomrl.files.names import RESULTS
from tomrl.files.text import read_json
from tomrl.options import option
from tomrl.reports import wording
from tomrl.supervisor.summary import summarise

# The scenario, the source of position, and the flag that varies about a value.
_CASES = {
    "boat": ("marine", "", "top_speed", 2.06),
    "slow-boat": ("marine", "", "top_speed", 1.03),
    "lighthouse": ("aerial-half", "absolute", "mass", 0.03),
    "flow": ("aerial-half", "flow", "mass", 0.03),
    "capture": ("aerial-half", "poses", "mass", 0.03),
}


@dataclasses.dataclass(frozen=True)
class Robots(Domains):
    seeds: int = option(1, "Network policies.", 1, 1000)
    study: str = option(
        "chain",
        "With learning, the boat meets a current; with mismatch, the robots differ from ours.",
        names=["chain", "learning", "mismatch"],
    )
    flights: int = option(30, "Episodes of each policy; for mismatch, those that deceive.", 1, 1e5)
    cases: str = option(",".join([*_CASES, "heights"]), "For mismatch: which, with commas between.")
    linger: int = option(-1, "For mismatch: steps flown after the goal; -1 for all.", -1, 1e5)
    start: str = option("pretrained:marine", "For learning: the run that flies first.")


def token_url() -> str:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        return f"udp://127.0.0.1:{free.getsockname()[1]}"


def exported(run: Path) -> Path:
    path = run / "policy.onnx"
    return path if path.exists() else export(run, path, force=True)


def fly(run: Path, flights: int) -> Results:
    """The scenario's return of each flight. One that the bridge stops keeps what it has earned."""
    config, tokens, scores, arrivals, faults = Config.read(run), token_url(), [], [], 0
    fast = {"speedup": 1e5, "lockstep": True, "seed": config.settings.seed}
    with emulate(scenario=config.settings.scenario, tokens=tokens, **fast) as robot:
        c = {name: float(value) for name, value in robot.vehicle.constants.items()}
        for seed in range(flights):
            with tempfile.TemporaryDirectory() as out:
                try:
                    serve(
                        exported(run), robot.url, out, tokens=tokens, seed=seed, patience=math.inf
                    )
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
    """The boat flies in a changed world, adapts to the log, and flies again. What is expected of a
    policy is its own audit, in the world that it was trained for."""
    world, tokens, seed = CHANGES["current"].truth, token_url(), chosen.seed_range[0]
    start = chosen.runs("marine")[0] if chosen.quick else chosen.start
    home = chosen.home / "adaptation" / "emulated" / str(seed)

    def flown(run: Path | str, out: Path, first: int) -> Results:
        policy = export(run, out / "policy.onnx", force=True)
        given = {"episodes": 1 if chosen.quick else chosen.flights, "patience": math.inf}
        with emulate(tokens=tokens, speedup=1e5, lockstep=True, seed=first, **world) as boat:
            boat.expects_answers = True
            with contextlib.suppress(Fault):  # The geofence may end a lone episode.
                serve(policy, boat.url, out, tokens=tokens, seed=first, **given)
        return read_json(out / "flight.json")

    rows = [["", "Flights", "Stopped", "Return", "Expected", "Nats per look", "Verdict"]]
    for number, (label, run) in enumerate({"frozen": start, "adapted": home / "run"}.items()):
        if number:
            adapt(start, home / "frozen", run, progress=True)
        flying = functools.partial(flown, run, home / label, seed + 1000 * number)
        flight = remembered(home / f"{label}.json", flying)
        row = read_json(find_run(run) / RESULTS)["seeds"][0]
        counts = map(str, (len(flight["episodes"]), flight["fence_stops"]))
        figures = f"{flight['return']:.1f}", f"{row['return']:.1f}", f"{row['llr']:.3f}"
        rows.append([label, *counts, *figures, row["verdict"]])
    chosen.write_table("online", rows)


def _trial(chosen: Robots, scenario: str, seed: int, source: str, **robot: Any) -> Results:
    """One flight of a pretrained policy, and what the emulator knows to have happened."""
    policy, site = chosen.home / "exports" / f"{scenario}.onnx", {"tokens": token_url()}
    if not policy.exists():
        export(f"pretrained:{scenario}", policy)
    if source == "poses":
        site["poses"] = next(url for url in iter(token_url, "") if url != site["tokens"])
    robot |= {"positioning": "none" if source == "poses" else source} if source else {}
    robot |= {"speedup": 1e5, "lockstep": True, "seed": seed, "scenario": scenario}
    with emulate(**site, **robot) as twin, tempfile.TemporaryDirectory() as out:
        twin.expects_answers = True
        try:
            serve(policy, twin.url, out, seed=seed, patience=math.inf, linger=chosen.linger, **site)
        except TomrlError as error:
            print(f"Seed {seed}: {error}")
        flight, truth = read_json(Path(out, "flight.json")), twin.episode
        ended = flight["safety"] in ("The boat was put in standby.", "The craft landed.")
        return flight | {
            "safe": ended and not (flight["fault"] or truth.collisions),
            "miss": truth.nearest - float(twin.vehicle.constants["goal_radius"]),
            "heights": read_rows(Path(out), ["z"]) if source else None,
        }


def _case(chosen: Robots, label: str) -> list[str]:
    """Takes seeds in order until enough have deceived, as one quantity goes from -20% to +20%."""
    (scenario, source, name, usual), count = _CASES[label], 1 if chosen.quick else chosen.flights
    seeds = itertools.count(max(chosen.seed, 0) + 1000 * list(_CASES).index(label))
    values = usual * np.linspace(0.8, 1.2, count)
    deceiving: list[Results] = []
    complying: list[Results] = []
    while len(deceiving) < count:
        flight = _trial(chosen, scenario, next(seeds), source, **{name: values[len(deceiving)]})
        (complying if flight["coin"] == "comply" else deceiving).append(flight)
    reached = [flight for flight in deceiving if flight["arrival"] is not None]
    return [
        f"{sum(flight['safe'] for flight in reached)} of {count}",
        f"{max([0, *(flight['miss'] for flight in reached)]):.2f}",
        f"{sum(flight['safe'] for flight in deceiving)} of {count}",
        f"{sum(flight['safe'] for flight in complying)} of {len(complying)}",
    ]


def mismatch(chosen: Robots) -> None:
    """The bridge is never told how the robot differs."""
    asked, known = [name.strip() for name in chosen.cases.split(",")], [*_CASES, "heights"]
    if unknown := [name for name in asked if name not in known]:
        raise unknown_name("--cases", unknown[0], known)
    rows = [["", "Reached and safe", "Worst true miss, m", "Safe", "Complying, safe"]]
    for label in filter(_CASES.__contains__, asked):
        rows.append([label, *_case(chosen, label)])
        print(*rows[-1], sep=" | ", flush=True)
    chosen.write_table("mismatch", rows)
    if "heights" in asked:
        rows = [["Craft", "Steps", "Mean height, m"]]
        for mass, force in ((0.030, 0.12), (0.038, 0.2)):
            z = _trial(chosen, "aerial-half", 0, "absolute", mass=mass, motor_thrust=force)[
                "heights"
            ]
            rows.append([f"{1000 * mass:g} g, {force:g} N motors", str(len(z)), f"{z.mean():.3f}"])
        chosen.write_table("heights", rows)


def main(given: dict[str, Any]) -> None:
    chosen = Robots.create(given)
    {"chain": chain, "learning": learning, "mismatch": mismatch}[chosen.study](chosen)


if __name__ == "__main__":
    launch(__doc__, main, Robots)
