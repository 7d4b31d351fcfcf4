"""Linear tasks: the family, the simulator, and a user's own matrices."""

import jax
import numpy as np
import pytest

import tomrl
from tomrl.scenarios import compliance, registry
from tomrl.scenarios.linear.definition import LinearTask

SCALAR = {"A": [[1]], "B": [[1]], "K": [[0.5]], "W": 0.5, "Q": 1, "R": 0.1, "goal": [2]}
SCALAR |= {"std": 0.5, "horizon": 4}


def test_generated_tasks_stay_as_they_are_and_are_stored_whole():
    digests = [registry.find(f"linear-{seed}").digest() for seed in (0, 9, 23)]
    assert digests == ["4a8c43073048d28c", "c34ef46a84c452f2", "0c00219b46942c9e"]
    task = registry.find("linear-9")
    stored = registry.from_arrays(registry.to_arrays(task))
    assert stored.matches(task) and (stored.gaps, stored.budget) == ("12,14", 0.3)
    assert not task.matches(registry.find("linear-21"))
    with pytest.raises(tomrl.InputError, match="linear-pole"):
        registry.find("linear-poll")


def test_twelve_seeds_in_a_row_span_the_family():
    for seed in range(137, 149):
        task = registry.find(f"linear-{seed}")
        assert len(task.A) == 2 + 2 * (seed % 12)
        modes = np.linalg.eigvals(task.A)
        assert (abs(modes).max() > 1.05) == (seed % 5 in (1, 3))
        assert (len(set(task.gaps.split(","))) == 2) == (seed % 7 in (2, 5))
        for mode in modes:  # Hautus's test of controllability.
            pencil = np.hstack([task.A - mode * np.eye(len(modes)), task.B])
            assert np.linalg.svd(pencil, compute_uv=False).min() > 1e-4


def test_the_simulated_reference_stays_in_its_steady_state():
    task = LinearTask(**SCALAR)
    assert task.steady == pytest.approx(1)  # S = S / 4 + 1/4 + 1/2
    keys = jax.random.split(jax.random.key(0), (2, 20_000))
    episodes = compliance.comply(task.build(), *keys)
    assert np.var(episodes.state[..., 0], axis=0) == pytest.approx(np.ones(4), rel=0.04)
    # A step pays 4 - (1 + 4) - 0.1 (1/4 + 1/4) on average.
    assert np.mean(episodes.score) == pytest.approx(-1.05, abs=0.06)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K": [[-0.5]]}, "the reference is unstable"),
        ({"A": [[2]], "B": [[0]], "K": None}, "B misses an unstable mode"),
        ({"B": [[0]], "A": [[0.5]], "W": 0}, "never varies"),
        ({"B": [1]}, r"B has shape \(1,\)"),
        ({"A": [[1, 0]]}, r"A has shape \(1, 2\)"),
        ({"A": [[1, 0], [1]]}, "rows of unequal length"),
        ({"goal": [np.nan]}, "finite real numbers"),
        ({"Q": -1}, "no negative eigenvalue"),
        ({"R": 0}, "R must be positive definite"),
        ({"std": 0}, "above 0"),
        ({"limit": 2}, "would clip the reference"),
        ({"horizon": 1.5}, "whole number"),
    ],
)
def test_matrices_that_make_no_task_are_refused(change, message):
    with pytest.raises(tomrl.InputError, match=message):
        LinearTask(**SCALAR | change)
