import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl.belief import age_filter, laws
from tomrl.belief.renewal import Channel

STEPS, AHEAD = 9, 2


def run_filter(law, channel, tokens):
    schedule = age_filter.make_schedule(jnp.asarray(law.hazard(6), jnp.float32), AHEAD)

    def step(ages, now):
        return age_filter.filter_step(ages, *now, schedule, channel)

    start = age_filter.start_ages(6, channel.spread)
    return jax.lax.scan(step, start, (jnp.asarray(tokens, bool), jnp.arange(len(tokens))))


def enumerate_outlook(law, delay, spread, hit, false, tokens):
    """P(look at t + n | tokens up to t), summed over every pattern of looks and of delays."""
    hazard, joint, total = law.hazard(STEPS + AHEAD), np.zeros((STEPS, AHEAD)), np.zeros(STEPS)
    for pattern in itertools.product([0, 1], repeat=STEPS + AHEAD - 1):
        prior, age = 1.0, 1
        for look in pattern:
            prior *= hazard[age - 1] if look else 1 - hazard[age - 1]
            age = 1 if look else age + 1
        times = np.flatnonzero(pattern)
        for extra in itertools.product(range(spread + 1), repeat=len(times)) if prior else []:
            rate = np.where(np.isin(np.arange(STEPS), times + delay + extra), hit, false)
            chance = np.where(np.arange(STEPS) < delay, 1, np.where(tokens, rate, 1 - rate))
            weight = prior * np.cumprod(chance) / (spread + 1) ** len(times)
            total += weight
            joint += weight[:, None] * [pattern[t : t + AHEAD] for t in range(STEPS)]
    return joint / total[:, None]


@pytest.mark.parametrize(("delay", "spread"), [(1, 0), (3, 0), (1, 1), (2, 1)])
@pytest.mark.parametrize("seed", range(2))
def test_filter_matches_enumeration(delay, spread, seed):
    law = laws.tabulated([2, 3, 5], [0.2, 0.5, 0.3])
    tokens = np.random.default_rng(seed).random(STEPS) < 0.35
    _, outlook = run_filter(law, Channel.create(delay, 0.8, 0.1, spread), tokens)
    expected = enumerate_outlook(law, delay, spread, 0.8, 0.1, tokens)
    np.testing.assert_allclose(outlook, expected, atol=1e-5)


def test_a_perfect_token_gives_the_hazard_of_the_true_age():
    _, outlook = run_filter(laws.uniform(2, 4), Channel.create(), [0, 0, 0, 1, 0, 0, 0])
    np.testing.assert_allclose(outlook[:, 0], [0, 1 / 3, 1 / 2, 0, 1 / 3, 1 / 2, 1], atol=1e-6)


def test_an_impossible_token_is_counted_and_leaves_the_prediction():
    ages, outlook = run_filter(laws.uniform(4, 4), Channel.create(), [0, 1, 0, 0, 1, 0])
    assert ages.impossible == 1
    np.testing.assert_allclose(outlook[:, 0], [0, 0, 0, 1, 0, 0], atol=1e-6)
