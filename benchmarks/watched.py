"""Prints the watched steps a second of 4,096 boats and quadrotors, as JSON.

A step is a draw from the reference, the dynamics, the belief and all that the agent then observes.
`benchmarks.release` runs this file against 52a582f too, whose modules have other names.
"""

import json
import statistics
import time
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.training import devices

_AGENTS, _STEPS, _TIMINGS, _GAP = 4096, 100, 7, 15


def make(name: str) -> Any:
    """The scenario under gaps of 10 to 20 steps."""
    if find_spec("tomrl.scenarios.watched"):
        law = import_module("tomrl.belief.laws").uniform(10, 20)
        scenario = import_module("tomrl.scenarios.registry").find(name).build()
        watching = import_module("tomrl.belief.options").Watching(lookahead=16)
        return import_module("tomrl.scenarios.watched").WatchedEnv.create(
            scenario, [law], watching, 0
        )
    catalogue, assembly = map(
        import_module, ("tomrl.scenarios.catalogue", "tomrl.training.assembly")
    )
    law = import_module("tomrl.monitoring.laws").uniform(10, 20)
    return assembly.make_world(
        assembly.Settings(lookahead=16), catalogue.build(catalogue.find(name)), law
    )


@jax.jit
def patrol(env: Any, agents: Any) -> Any:
    model = env.belief.init(jax.random.key(0))

    def step(agent: Any, key: Array, now: Array) -> Any:
        (draw_key, step_key), reference = jax.random.split(key), agent.observation.reference
        draw = reference.mean + reference.std * jax.random.normal(draw_key, reference.mean.shape)
        return env.step(model, agent, draw, now % _GAP == _GAP - 1, now, step_key)[0]

    def everyone(agents: Any, now: Array) -> tuple[Any, None]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(1), now), _AGENTS)
        return jax.vmap(step, (0, 0, None))(agents, keys, now), None

    return jax.lax.scan(everyone, agents, jnp.arange(_STEPS))[0]


def rate(name: str) -> float:
    env, seconds = make(name), []
    model, keys = env.belief.init(jax.random.key(0)), jax.random.split(jax.random.key(0), _AGENTS)
    agents = jax.jit(jax.vmap(env.reset, (None, 0)))(model, keys)
    for _ in range(_TIMINGS + 1):
        began = time.perf_counter()
        jax.block_until_ready(patrol(env, agents))
        seconds.append(time.perf_counter() - began)
    return _AGENTS * _STEPS / statistics.median(seconds[1:])


if __name__ == "__main__":
    devices.start()
    print(json.dumps({name: rate(name) for name in ("marine", "aerial-half")}))
