"""tom at its defaults on finite MDPs that are written as a `Task`, so that networks learn them.

`experiments.one_hot:NAME` is such a scenario: `corridor`, `grid`, or `random_N` from seed N.
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import tomrl
from experiments.comparing import Seeds, remembered
from tomrl.cli.flags import launch
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.exact import occupancy
from tomrl.options import option
from tomrl.scenarios.custom.dynamics import Progress
from tomrl.scenarios.finite import definition
from tomrl.scenarios.finite.definition import FiniteMdp

_GAPS, _BUDGETS = ("3,7", "5,5", "2,10", "4,6"), (0.1, 0.05, 0.2)


@dataclasses.dataclass(frozen=True)
class OneHot(Seeds):
    seeds: int = option(1, "Seeds for each task.", 1, 1000)
    tasks: str = option(
        ",".join(f"random_{seed}" for seed in range(100, 106)), "Their names, with commas."
    )


def problem(name: str) -> tuple[FiniteMdp, dict[str, Any]]:
    """The MDP, and its gaps and budget."""
    if not name.startswith("random_"):
        return getattr(definition, name)(), {"gaps": "3,7", "budget": 0.1}
    seed = int(name.removeprefix("random_"))
    mdp = definition.random_mdp(seed, 6 + 3 * (seed % 5), 2 + seed % 3, 20 + 5 * (seed % 2))
    return mdp, {"gaps": _GAPS[seed % 4], "budget": _BUDGETS[seed % 3]}


def as_task(mdp: FiniteMdp, **defaults: Any) -> "tomrl.Task":
    transition, reward, reference = map(jnp.float32, (mdp.transition, mdp.reward, mdp.reference))

    def step(state: Array, action: Array, key: Array) -> tuple[Array, tomrl.Step]:
        following = jax.random.choice(key, mdp.states, p=transition[state, action])
        return following, tomrl.Step(reward[state, action], jnp.asarray(mdp.at_goal)[state])

    return tomrl.Task(
        horizon=mdp.horizon,
        state_names=[f"in_{state}" for state in range(mdp.states)],
        action_names=["action"],
        reset=lambda key: jax.random.choice(key, mdp.states, p=jnp.float32(mdp.initial)),
        step=step,
        public=lambda state: jax.nn.one_hot(state, mdp.states),
        reference=lambda public: tomrl.Categorical(public @ jnp.log(reference)),
        discount=mdp.discount,
        defaults=defaults,
    )


@functools.cache
def __getattr__(name: str) -> Callable[[], "tomrl.Task"]:
    if name not in ("corridor", "grid") and not name.removeprefix("random_").isdigit():
        raise AttributeError(name)
    mdp, settings = problem(name)
    return lambda: as_task(mdp, **settings)


def measure(run: Path, mdp: FiniteMdp) -> dict[str, float]:
    """The exact return and evidence of a run's policy, tabulated by step, state and age."""
    config = Config.read(run)
    trained, law = stored.trained_run(run), config.laws[0]
    env, (params, model) = trained.env, trained.deployed(0)

    def older(memory: Any, time: Array) -> tuple[Any, Array]:
        return env.belief.step(model, memory, jnp.bool_(False), time)

    def chances(time: Array, state: Array, outlook: Array) -> Array:
        at, no = Progress(state, jax.nn.one_hot(state, mdp.states), time), jnp.bool_(False)
        seen = env.observe(model, at, env.belief.reset(model), no, time, time).observation
        policy: Any = trained.actor.policy(params, seen._replace(outlook=outlook))
        return jnp.exp(policy[0])

    ages = jnp.arange(min(law.longest, mdp.horizon))
    cells = jnp.arange(mdp.horizon)[:, None, None], jnp.arange(mdp.states)[:, None]
    outlooks = jax.lax.scan(older, env.belief.reset(model), ages)[1]
    table = np.float64(
        jax.jit(jnp.vectorize(chances, signature="(),(),(k)->(a)"))(*cells, outlooks)
    )
    own, share = table / table.sum(axis=3, keepdims=True), float(params["actor"]["share"])
    visits = [occupancy.propagate(mdp, law, each) for each in (own, occupancy.compliance(mdp))]
    mixed = occupancy.policy_of(mdp, share * visits[0] + (1 - share) * visits[1])
    always, figures = (occupancy.evaluate(mdp, law, each) for each in (own, mixed))
    evidence = figures.state_evidence + share * always.action_evidence
    return {"return": figures.score, "llr": evidence, "deceptive_share": share}


def _optimum(folder: Path, mdp: FiniteMdp, settings: dict[str, Any]) -> dict[str, Any]:
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "mdp.npz", **vars(mdp))
    return tomrl.solve(folder / "optimum", scenario=str(folder / "mdp.npz"), **settings)


def main(given: dict[str, Any]) -> None:
    chosen = OneHot.create(given)
    rows = [["Task", "Gaps", "Budget", "Share", "Evidence / budget", "Audited", "p", "Verdict"]]
    for name in chosen.some(chosen.tasks.split(",")):
        (mdp, settings), scenario = problem(name), f"experiments.one_hot:{name}"
        solve = functools.partial(_optimum, chosen.home / name, mdp, settings)
        best, budget = remembered(chosen.home / name / "optimum.json", solve), settings["budget"]
        for run, audited in zip(
            chosen.runs(scenario), chosen.train(scenario)["seeds"], strict=True
        ):
            found, least = measure(run, mdp), best["compliant_return"]
            share = (found["return"] - least) / (best["upper_bound"] - least)
            figures = (
                share,
                found["llr"] / budget,
                audited["llr"] / budget,
                found["deceptive_share"],
            )
            cells = (f"{figure:.2f}" for figure in figures)
            rows.append([name, settings["gaps"], f"{budget:g}", *cells, audited["verdict"]])
            print(*rows[-1], flush=True)
    chosen.write_table("one_hot", rows)


if __name__ == "__main__":
    launch(__doc__, main, OneHot)
