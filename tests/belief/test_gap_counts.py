import numpy as np
import pytest

from tomrl.belief import gap_counts, laws

NONE = np.zeros(0, int)


@pytest.mark.parametrize("seed", range(5))
def test_forty_gaps_from_4_to_8_give_a_law_on_4_to_8(seed):
    gaps = np.random.default_rng(seed).integers(4, 9, 40)
    law = gap_counts.fit(gaps, NONE).law
    assert law.gaps == (4, 5, 6, 7, 8)
    assert law.mean == pytest.approx(gaps.mean())


def test_a_wide_law_is_smoothed_and_a_spiky_one_is_not():
    random, truth = np.random.default_rng(0), laws.uniform(10, 60).dense()
    gaps = random.integers(10, 61, 60)
    rough, smooth = (
        np.bincount(gaps, minlength=61)[1:] / 60,
        gap_counts.fit(gaps, NONE).law.dense(60),
    )
    assert np.abs(smooth - truth).sum() < np.abs(rough - truth).sum() / 2
    assert gap_counts.fit(random.choice([7, 14, 21], 40), NONE).law.gaps == (7, 14, 21)


def test_rare_long_gaps_keep_their_share():
    gaps = np.array([*np.random.default_rng(0).integers(10, 15, 38), 200, 200])
    law = gap_counts.fit(gaps, NONE).law
    assert law.dense()[190:].sum() == pytest.approx(0.05, abs=0.002)
    assert law.dense()[20:190].sum() == 0


def test_unfinished_gaps_by_hand():
    """Of three gaps that reach age 2 one ends there. The one cut off at 3 must be a long one."""
    law = gap_counts.fit(np.array([2, 5] * 50), np.array([3] * 50)).law
    assert law.gaps == (2, 5) and law.probability == pytest.approx([1 / 3, 2 / 3])


def test_the_intervals_cover_the_truth():
    random, means, chances = np.random.default_rng(0), [], []
    for _ in range(120):
        found = gap_counts.fit(random.choice([4, 5, 6], 40, p=[0.6, 0.3, 0.1]), NONE)
        spread = gap_counts.uncertainty(found)
        means.append(spread["mean_gap_low"] <= 4.5 <= spread["mean_gap_high"])
        chances.append(spread["probability_low"][0] <= 0.6 <= spread["probability_high"][0])
    assert 0.9 <= np.mean(means) < 1 and 0.9 <= np.mean(chances) < 1
