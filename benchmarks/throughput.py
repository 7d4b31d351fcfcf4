"""Updates a second of the whole method on marine, beside each peer's plain SAC."""

import dataclasses
import functools
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks import peers
from benchmarks.learner import measure
from tomrl.cli.flags import launch
from tomrl.options import Options, option
from tomrl.reports.wording import text_table
from tomrl.threads import cores
from tomrl.training import devices

_SHARED = "envs", "batch_size", "width"
_WARMING = 2  # Laps in which a peer may compile.


@dataclasses.dataclass(frozen=True)
class Throughput(Options):
    envs: int = option(64, "Environments.", 1, 1e6)
    batch_size: int = option(256, "Transitions in an update.", 1, 1e6)
    width: int = option(64, "Units in each of the two layers.", 1, 4096)
    learners: int = option(8, "Learners in the second comparison; 1 skips it.", 1, 4096)
    wide: int = option(0, "The width in a third; 0 skips it.", 0, 4096)
    updates: int = option(1200, "Updates in one timing. A round of the boat is 300.", 1, 1e6)
    repeats: int = option(5, "Timings of each learner.", 1, 1000)
    peers: str = option(".venv-peers", "The peers' environment, made if missing. Empty skips them.")


def setups(name: str, learners: int) -> dict[str, dict[str, str]]:
    """The thread settings to try, as environment variables."""
    if name == "rltools":
        counts = {1, cores()} if learners == 1 else {1}
        return {f"{count} MKL threads": {"MKL_NUM_THREADS": str(count)} for count in counts}
    found = {"as shipped": {}, "with tomrl's CPU settings": devices.small_work(1)}
    if name == "brax" and learners == 1 < cores():  # It can share a batch too.
        found["and a device for each core"] = devices.small_work(cores())
    return found


def time_peers(python: Path, sizes: dict[str, Any]) -> dict[str, list[float]]:
    """Several learners are a process for each core. Those of rejax, which can, are a `vmap` too."""
    rates, learners = {}, sizes["learners"]
    job = {name: sizes[name] for name in (*_SHARED, "inputs")} | {"unroll": 20}
    job |= {"stretch": sizes["updates"], "laps": sizes["repeats"] + _WARMING}
    for name in peers.NAMES:
        # RLtools would step its environments one by one.
        own = job | ({"envs": 1} if name == "rltools" else {})
        ways = [(label, own, given) for label, given in setups(name, learners).items()]
        if name == "rejax" and learners > 1:
            ways.append(("as one vmap", own | {"learners": learners}, {}))
        for label, asked, given in ways:
            each = asked.get("learners", 1)
            count = min(learners // each, cores())
            with ThreadPoolExecutor(count) as pool:
                train = functools.partial(peers.train, python, name, asked)
                laps = [found["seconds"][_WARMING:] for found in pool.map(train, [given] * count)]
            rates[f"{name} SAC, {label}"] = [
                sum(each * sizes["updates"] / seconds for seconds in lap)
                for lap in zip(*laps, strict=True)
            ]
    return rates


def flops(sizes: dict[str, Any]) -> float:
    """In the matrix products of one update, counted in passes of a batch through one network.

    The actor takes 3, the critics 6 and their targets 4. Acting and the classifier are left out.
    """
    return float(13 * 2 * sizes["batch_size"] * sizes["width"] * (sizes["width"] + sizes["inputs"]))


def ceiling(batch: int, width: int) -> float:
    """FLOP a second of one device on nothing but products of these sizes."""
    count, weights = max(2**33 // (batch * width**2), 1), jnp.eye(width)
    chain = jax.jit(lambda x, w: jax.lax.fori_loop(0, count, lambda _, y: y @ w, x))
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        chain(jnp.ones((batch, width)), weights).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return 2 * count * batch * width**2 / min(seconds)


def compare(sizes: dict[str, Any], python: Path | None) -> dict[str, Any]:
    """Prints one comparison, and returns its sizes with tomrl's rate."""
    own = {name: sizes[name] for name in _SHARED} | {"search_steps": 1}
    timing = sizes["updates"], sizes["repeats"]
    found = measure(own | {"seeds": sizes["learners"]}, *timing)
    rates = {"tomrl, whole method": found["rates"]}
    if found["devices"] > sizes["learners"]:
        rates["tomrl, --devices=1"] = measure(own | {"devices": 1}, *timing)["rates"]
    rates |= time_peers(python, sizes | found) if python else {}
    ours, rows = statistics.median(found["rates"]), []
    for label, each in rates.items():
        median = statistics.median(each)
        rows.append(
            [label, f"{median:.0f}", f"{min(each):.0f} to {max(each):.0f}", f"{ours / median:.2f}"]
        )
    title = f"{sizes['learners']} of width {sizes['width']}"
    print(
        text_table([[title, "Updates/s", "Range", "tomrl's ratio"], *rows]), end="\n\n", flush=True
    )
    return sizes | found | {"rate": ours, "title": title}


def main(given: dict[str, Any]) -> None:
    chosen = Throughput.create(given)
    python = peers.python(Path(chosen.peers)) if chosen.peers else None
    one, fewer = (
        dataclasses.asdict(chosen) | {"learners": 1},
        {"updates": max(chosen.updates // 4, 1)},
    )
    cases = [one, *[one | fewer | {"learners": chosen.learners}] * (chosen.learners > 1)]
    cases += [one | fewer | {"width": chosen.wide}] * bool(chosen.wide)
    timed = [compare(sizes, python) for sizes in cases]
    devices.start()  # Only now, as this process would keep an accelerator from the others.
    units = cores() if jax.default_backend() == "cpu" else jax.device_count()
    for sizes in timed:
        used, peak = sizes["rate"] * flops(sizes), ceiling(sizes["batch_size"], sizes["width"])
        print(
            f"{sizes['title']}: {used / 1e9:.0f} GFLOP/s, which is {used / peak:.0%} of the "
            f"{peak / 1e9:.0f} that one of the {units} cores or devices reaches on products alone."
        )


if __name__ == "__main__":
    launch(__doc__, main, Throughput)
