import numpy as np
import pytest

from tomrl.adaptation import gaps
from tomrl.belief import laws
from tomrl.belief.options import Tokens
from tomrl.scenarios.step_log import Steps

TRAINED = laws.uniform(10, 20)


def heard(lengths, episodes, seed=0, delay=1):
    token, chance = np.zeros((episodes, 300), bool), np.random.default_rng(seed)
    for row in token:
        looks = chance.choice(lengths, 300).cumsum() - 1 + delay
        row[looks[looks < 300]] = True
    return Steps(None, None, np.ones_like(token), token, np.ones_like(token), None, None)


def test_the_law_that_was_trained_for_stands_while_the_tokens_agree():
    fits = [gaps.fit(heard(range(10, 21), 2, seed), TRAINED, Tokens()) for seed in range(10)]
    assert all(fit.law == TRAINED and not fit.changed for fit in fits)


@pytest.mark.parametrize(("low", "high", "delay"), [(5, 15, 1), (5, 10, 3), (20, 30, 1)])
def test_other_gaps_are_noticed_in_one_episode_and_found_in_ten(low, high, delay):
    lengths, tokens = range(low, high + 1), Tokens(delay=delay)
    assert gaps.fit(heard(lengths, 1, delay=delay), TRAINED, tokens).changed
    law = gaps.fit(heard(lengths, 10, delay=delay), TRAINED, tokens).law
    np.testing.assert_allclose(law.dense(32), laws.uniform(low, high).dense(32), atol=0.01)


def test_a_law_of_any_form_is_found():
    law = gaps.fit(heard([6, 6, 6, 18], 10), TRAINED, Tokens()).law
    assert law.dense(32)[[5, 17]] == pytest.approx([0.75, 0.25], abs=0.08)


def test_a_channel_that_broke_is_no_long_gap():
    steps = heard(range(10, 21), 3)
    steps.token[1, 100:] = False
    assert not gaps.fit(steps, TRAINED, Tokens()).changed
    steps.token[:] = False
    assert gaps.fit(steps, TRAINED, Tokens()) == (TRAINED, False, 0)
