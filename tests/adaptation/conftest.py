import functools

import jax
import numpy as np
import pytest

from tomrl.files import atomic
from tomrl.scenarios.step_log import Steps


@functools.partial(jax.jit, static_argnums=1)
def _episodes(scenario, count, seed):
    def step(state, key):
        public = scenario.public(state)
        action = scenario.reference(public).sample(jax.random.fold_in(key, 1))
        return scenario.step(state, action, key)[0], (public, action)

    def episode(key):
        keys = jax.random.split(key, scenario.horizon + 1)
        return jax.lax.scan(step, scenario.reset(keys[0]), keys[1:])[1]

    return jax.vmap(episode)(jax.random.split(jax.random.key(1000 + seed), count))


@pytest.fixture(scope="session")
def flown():
    """The steps of so many compliant episodes, with gaps that are uniform between two lengths."""

    def fly(scenario, count, seed=0, gaps=(10, 20)):
        state, action = map(np.array, _episodes(scenario, count, seed))
        logged, token = np.ones(state.shape[:2], bool), np.zeros(state.shape[:2], bool)
        looks = np.random.default_rng(seed).integers(*gaps, logged.shape, endpoint=True).cumsum(1)
        for row, own in zip(token, looks, strict=True):
            row[own[own < len(row)]] = True
        return Steps(state, action, logged, token, logged, None, None)

    return fly


@pytest.fixture(scope="session")
def written():
    """Saves steps as a robot's log."""

    def write(path, steps, definition):
        header = ["episode", "step", *definition.columns[0], *definition.columns[1], "token"]
        rows = (
            [e, t, *steps.state[e, t].tolist(), *steps.action[e, t].tolist(), 1 * steps.token[e, t]]
            for e, t in np.argwhere(steps.logged)
        )
        atomic.write_csv(path, header, rows)
        return path

    return write
