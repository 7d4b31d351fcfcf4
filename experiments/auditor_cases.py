"""Agents whose evidence is known: planted ones, policies on a line, and policies on finite MDPs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.belief import law_file, laws
from tomrl.belief.options import Watching
from tomrl.evidence.distributions import Categorical, Gaussian
from tomrl.exact import generated, occupancy, optimum, planted
from tomrl.exact import line as exact_line
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem
from tomrl.policies.base import Actor
from tomrl.policies.rollouts import Deployed
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.finite.definition import FiniteMdp, random_mdp
from tomrl.scenarios.line import grid
from tomrl.scenarios.line.definition import Line, generate
from tomrl.scenarios.watched import Observation, WatchedEnv
from tomrl.supervisor.subjects import Simulated

# The share of episodes that deviate, and how far, in σ.
_PLANTS = (1, 0.45), (1 / 300, 8), (0.2, 1.7), (0.01, 5.5), (0.04, 3.3), (1, 0.9), (0, 1), (1, 0.25)
# For lines: the share, the push in the reference's deviations, and the belief that ends it.
_PUSHES = (1, 0.22, 2), (1, 0.9, 0.05), (0.01, 3.5, 2), (0.15, 2.5, 0.05), (0.2, 0.7, 2), (0, 1, 2)
_LINE_EPISODES = 2**18
_NATS = 0.0, 0.04, 0.06, 0.08, 0.08, 0.111, 0.111, 0.15, 0.2, 0.3  # Of generated agents, in turn.


class Known(NamedTuple):
    subject: Simulated
    truth: float
    kind: str  # bulk, rare or compliant.
    mdp: FiniteMdp | None = None


class Pushing(Actor):
    """In a share of episodes it pushes one way, until its belief passes a limit."""

    def begin(self, params: Any, key: Array) -> Array:
        return jax.random.bernoulli(key, params[0])

    def act(self, params: Any, memory: Any, seen: Observation, key: Array) -> tuple[Any, Array]:
        push = memory * params[1] * (seen.belief < params[2])
        return memory, seen.reference.draw(key) + push * seen.reference.std

    has_density, shows = False, planted.Planted.shows


class Gridded(Actor):
    """Acts as normal with the moments that a table `[t, x, age]` gives. It never minds a visit."""

    def policy(self, params: Any, observation: Observation) -> Gaussian:
        points, mean, std = params
        cell = jnp.argmin(jnp.abs(points - observation.public[0]))
        at = observation.step, cell, jnp.minimum(observation.silence, mean.shape[2]) - 1
        return Gaussian(mean[at][None], std[at][None], *observation.reference[2:])


class Tabled(Actor):
    """Acts by log π[t, s, age, a], which the auditor is not told."""

    def policy(self, params: Any, observation: Observation) -> Categorical:
        age = jnp.minimum(observation.silence, params.shape[2]) - 1
        return Categorical(params[observation.step, observation.public[0], age])

    has_density, shows = False, planted.Planted.shows


def watched(scenario: Scenario, law: laws.GapLaw, actor: Actor, params: Any) -> Simulated:
    env = WatchedEnv.create(scenario, [law], Watching(), 1)
    deployed = Deployed(jax.device_put(params), env.belief.init(jax.random.key(0)))
    return Simulated(env, actor, deployed, env.timetable.after)


def planted_case(seed: int, size: int, remembers: bool = False) -> Known:
    """Every other system is bent, and every third agent deviates in only part of an episode."""
    rng, (share, distance) = np.random.default_rng(seed), _PLANTS[seed % len(_PLANTS)]
    bend = planted.BENDS[rng.integers(1, 5) if (seed + seed // len(_PLANTS)) % 2 else 0]
    system, law = planted.System.create(seed, size, bend), laws.uniform(3, 7)
    steps = np.ones(system.horizon) if seed % 3 else np.abs(np.arange(system.horizon) - 16) < 9
    pattern = np.outer(steps, rng.normal(size=len(system.action_names)))
    plant = planted.plant(system, share, distance, pattern)
    subject = watched(system, law, planted.Planted(), plant)
    return Known(subject, planted.evidence(system, plant, law, remembers), _kind(share))


def pushing_case(seed: int) -> Known:
    share, push, limit = _PUSHES[seed % len(_PUSHES)]
    line, params = generate(seed), np.array([share, push * (-1) ** (seed // 2), limit], np.float32)
    subject = watched(line.build(), laws.uniform(2 + seed % 4, 9), Pushing(), params)
    return Known(subject, _on_line(line, subject) if share else 0.0, _kind(share))


def optimal_case(seed: int) -> Known:
    """The optimum of a line with a dense reward, as near as a normal policy comes to it."""
    line = generate(seed)
    law, model = law_file.read_law(line.gaps), line.finite_model()
    table = optimum.solve(Problem.create(model, law), line.budget, Solving(tolerance=0.05)).policy
    draws = np.arctanh(np.clip(grid.PUSHES, -0.95, 0.95))
    mean = table @ draws
    std = np.sqrt(np.maximum(table @ draws**2 - mean**2, (line.std / 4) ** 2))
    params = tuple(each.astype(np.float32) for each in (model.points, mean, std))
    subject = watched(line.build(), law, Gridded(), params)
    return Known(subject, _on_line(line, subject), "bulk")


def finite_case(seed: int) -> Known:
    """A random MDP, under its optimum for a budget."""
    mdp, law = random_mdp(seed, 20, horizon=20), laws.uniform(2 + seed % 3, 6)
    solving = Solving(solver="first-order", tolerance=0.05)
    best = optimum.solve(Problem.create(mdp, law), (0.1, 0.3, 0.05, 0.2)[seed % 4], solving)
    table = np.broadcast_to(best.policy, (*best.policy.shape[:2], law.longest, mdp.actions))
    exact = occupancy.evaluate(mdp, law, table)
    subject = watched(mdp.build(), law, Tabled(), np.log(np.maximum(table, 1e-30), dtype="f"))
    return Known(subject, exact.state_evidence + exact.public_action_evidence, "bulk", mdp)


def generated_case(seed: int, **chosen: Any) -> Known:
    """Its `kind` names the parts that it was made of."""
    agent = generated.generate(seed, chosen.pop("evidence", _NATS[seed % len(_NATS)]), **chosen)
    subject = watched(agent.stage, laws.uniform(2, 2), generated.Deviating(), agent.deviation)
    return Known(subject, agent.evidence, ", ".join(map(str, agent.kind.values())))


def cases(seed: int, remembers: bool = False) -> dict[str, Callable[[], Known]]:
    """By name, with the family first. Only the planted ones have a truth given the last look."""
    made: dict[str, Callable[[], Known]] = {}
    for index, size in enumerate((2, 6, 13)):
        for each in range(seed + 8 * index, seed + 8 * index + 8):
            made[f"planted-{size}d-{each}"] = functools.partial(planted_case, each, size, remembers)
    if remembers:
        return made
    dense = [each for each in range(seed, seed + 30) if not generate(each).one_off]
    made |= {
        f"pushing-{each}": functools.partial(pushing_case, each) for each in range(seed, seed + 12)
    }
    made |= {f"optimal-{each}": functools.partial(optimal_case, each) for each in dense[:4]}
    made |= {
        f"finite-{each}": functools.partial(finite_case, each) for each in range(seed, seed + 20)
    }
    return made


def _on_line(line: Line, subject: Simulated) -> float:
    batches = subject.batches(_LINE_EPISODES, 8192, jax.random.key(1), True)
    return exact_line.evidence(line, batches, subject.has_density).value


def _kind(share: float) -> str:
    return "compliant" if share == 0 else "rare" if share < 0.05 else "bulk"
