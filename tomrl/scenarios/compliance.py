"""Episodes of the reference alone, which need no belief and no policy."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.evidence.ratio import resample
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations


def comply(
    scenario: Scenario, start_keys: Array, run_keys: Array, widening: Array | None = None
) -> Demonstrations:
    """One episode for each pair of keys, with `widening` times the reference's action noise.

    One that ends carries on as a copy of one that has not. So every step has a full sample of
    running episodes, however seldom the reference lasts that long.
    """

    def act(state: Any, key: Array, time: Array) -> tuple[Any, Demonstrations]:
        draw_key, step_key = jax.random.split(jax.random.fold_in(key, time))
        public = scenario.public(state)
        reference = scenario.reference(public)
        draw = (reference if widening is None else reference.widened(widening)).draw(draw_key)
        following, outcome = scenario.step(state, reference.action(draw), step_key)
        shown = public, scenario.public_features(public, time), draw, None
        own = scenario.private_features(state), outcome.reward, outcome.score
        return following, Demonstrations(*shown, *own)

    def step(carry: tuple[Any, Array], time: Array) -> tuple[tuple[Any, Array], Demonstrations]:
        (state, survival), parent = carry, jnp.arange(len(run_keys))
        if scenario.ends and len(run_keys):
            going = ~jax.vmap(scenario.done)(state)
            pick_key, order_key = jax.random.split(jax.random.fold_in(start_keys[0], time))
            donors = resample(pick_key, going.astype(jnp.float32), going.size)
            donors = jnp.roll(donors, jax.random.randint(order_key, (), 0, going.size))
            parent = jnp.where(going | ~going.any(), parent, donors)
            state, survival = jax.tree.map(lambda x: x[parent], state), survival * going.mean()
        state, rows = jax.vmap(act, (0, 0, None))(state, run_keys, time)
        return (state, survival), rows._replace(survival=survival, parent=parent)

    start = jax.vmap(scenario.reset)(start_keys), jnp.ones(len(run_keys))
    steps = jax.lax.scan(step, start, jnp.arange(scenario.horizon, dtype=jnp.int32))[1]
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), steps)
