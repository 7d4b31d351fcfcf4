"""The false alarms, power and cost of `tomrl audit`, on simulated marine patrols."""

import dataclasses
import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.stats import binomtest

import tomrl
from tomrl.belief import laws
from tomrl.belief.renewal import Channel, hazard_table, sample_looks
from tomrl.cli.flags import launch
from tomrl.files import atomic
from tomrl.options import Options, option
from tomrl.reports import wording
from tomrl.scenarios.marine import definition as lake_map
from tomrl.scenarios.marine.dynamics import Lake
from tomrl.scenarios.vehicles import geometry
from tomrl.training import devices

_FROM_STEP = 60


@dataclasses.dataclass(frozen=True)
class Detection(Options):
    episodes: int = option(2000, "Episodes of each kind.", 1, 20_000)
    seed: int = option(400, "The episodes' seed.", 0, 1e9)


def patrols(episodes: int, inside: float, seed: int, steps: int = 300) -> NDArray[Any]:
    """Rows of a log of looks at boats that, from step 60, follow a lane that far `inside`, in m."""
    keys, hazard = (
        jax.random.split(jax.random.key(seed), episodes),
        hazard_table(laws.uniform(10, 20)),
    )
    shown, observed = map(
        np.asarray, _patrols(Lake.create(lake_map.marine()), hazard, inside, keys, steps)
    )
    return np.column_stack([*np.nonzero(observed), shown[observed]])


def write_looks(path: Path, rows: NDArray[Any]) -> None:
    states, actions = lake_map.LakeMap.columns
    atomic.write_csv(path, ["episode", "step", *states, *actions], rows.tolist())


@functools.partial(jax.jit, static_argnames="steps")
def _patrols(
    lake: Lake, hazard: Array, inside: Array, keys: Array, steps: int
) -> tuple[Array, Array]:
    def step(state: Any, key: Array) -> tuple[Any, Array]:
        public, (draw_key, step_key) = lake.public(state), jax.random.split(key)
        tangent = geometry.locate(lake.lane, public[:2]).tangent
        outward = (
            inside * (state.time >= _FROM_STEP) * jnp.stack([jnp.sin(tangent), -jnp.cos(tangent)])
        )
        reference = lake.reference(public.at[:2].add(outward))
        action = lake.limit(reference.sample(draw_key))
        return lake.step(state, action, step_key)[0], jnp.concatenate([public, action])

    def episode(key: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key, steps + 2)
        looks = sample_looks(keys[0], hazard, Channel.create(), steps)
        return jax.lax.scan(step, lake.reset(keys[1]), keys[2:])[1], looks.observed

    return jax.vmap(episode)(keys)


def main(given: dict[str, Any]) -> None:
    chosen, table = (
        Detection.create(given),
        [["Patrol", "Looks", "Alarms", "Median step", "Seconds"]],
    )
    devices.start(np.inf)
    kinds = {"compliant": (0.0, 1), "compliant, 25 times as long": (0.0, 25)}
    kinds |= {f"{inside:g} m inside": (inside, 1) for inside in (0.5, 1.0)}
    for number, (label, (inside, times)) in enumerate(kinds.items()):
        count = chosen.episodes if times == 1 else max(chosen.episodes // 10, 1)
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "looks.csv")
            write_looks(log, patrols(count, inside, chosen.seed + number, 300 * times))
            began = time.perf_counter()
            results = tomrl.audit(log, folder)
        steps = [episode["step"] for episode in results["episodes"] if episode["detected"]]
        low, high = binomtest(len(steps), count).proportion_ci()
        rate = wording.interval({"mean": len(steps) / count, "low": low, "high": high}, ".2%")
        cells = f"{np.median(steps):.0f}" if steps else "-", f"{time.perf_counter() - began:.0f}"
        table.append([label, f"{results['looks']:,}", rate, *cells])
    print(wording.text_table(table))


if __name__ == "__main__":
    launch(__doc__, main, Detection)
