"""What an agent believes of the last look, and keeps of the steps that it may have fallen on."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl.belief import age_filter, laws
from tomrl.belief.renewal import Channel, hazard_table
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config


@pytest.mark.parametrize("delay", [1, 3])
def test_the_belief_about_the_last_look_against_brute_force(delay):
    law, tokens, hit, false = laws.uniform(1, 3), [0, 0, 1, 1, 0, 1, 0], 0.8, 0.1
    hazard, channel = hazard_table(law), Channel.create(delay, hit, false)
    ages, schedule = age_filter.start_ages(hazard.size), age_filter.make_schedule(hazard, 1)
    step = jax.jit(age_filter.filter_step)
    for time, token in enumerate(tokens):
        ages, _ = step(ages, jnp.bool_(token), jnp.int32(time), schedule, channel)
    expected = np.zeros(4)
    for looks in itertools.product((0, 1), repeat=len(tokens) - 1):
        chance, age = 1.0, 1
        for time, look in enumerate(looks):
            h = law.hazard()[min(age, 3) - 1]
            chance, age = chance * (h if look else 1 - h), 1 if look else age + 1
            if time + delay < len(tokens):
                rate = hit if look else false
                chance *= rate if tokens[time + delay] else 1 - rate
        expected[min(age, 4) - 1] += chance
    found = age_filter.present_ages(ages, len(tokens) - 1, hazard, delay)
    np.testing.assert_allclose(found[:4], expected / expected.sum(), atol=1e-5)


def test_the_trail_holds_the_step_that_a_late_token_was_about():
    env = stored.make_env(
        Config.create({"scenario": "line-graze", "evidence": "last-look", "delay": 2})
    )
    model, key, step = env.belief.init(None), jax.random.key(0), jax.jit(env.step)
    timestep, shown = jax.jit(env.reset)(model, key), []
    for time in range(9):  # The look is at step 6, and its token arrives at step 8.
        shown.append(timestep.observation.features)
        timestep, _ = step(model, timestep, jnp.full(1, time / 9), jnp.bool_(time == 7), time, key)
    trail = timestep.observation.last_look
    assert trail.ages[2] == pytest.approx(1) and trail.draws[2, 0] == pytest.approx(6 / 9)
    np.testing.assert_array_equal(trail.features[2], shown[6])
