"""The extended tails and the mixture's evidence, against normal laws worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from tomrl.evidence import mixture, tails

DRAWS = np.random.default_rng(0).normal(size=(2, 16_384, 16, 2)).astype(np.float32)


@jax.jit
def surprise(sample, points):
    """At step 3, where the features are what a scenario would make of these states."""
    features, steps = jnp.arcsinh(sample), jnp.arange(sample.shape[1])
    scale = tails.Scale(sample.mean(axis=0), sample.std(axis=0))
    fitted = tails.fit_tails(tails.standardise(scale, features, steps))
    return tails.excess_surprise(fitted, tails.standardise(scale, jnp.arcsinh(points), 3), 3)


def test_a_normal_tail_is_carried_on_in_the_units_of_its_step():
    drift, unit = np.arange(16.0)[:, None], np.array([0.1, 3.0])
    points = 3 + unit * np.array([[3.0, 0], [6, 0], [0, -8], [6, 6]])
    # (z² - 3.5²) / 2, for each coordinate that is beyond the edge.
    found = surprise(drift + unit * DRAWS[0], points)
    np.testing.assert_allclose(found[:3], [0, 11.9, 25.9], rtol=0.15)
    assert 2 * 11.9 * 0.9 < found[3] < (72 - 3.5**2) / 2


def test_a_heavy_tail_is_not_taken_for_a_normal_one():
    laplace = np.random.default_rng(0).laplace(size=DRAWS[0].shape)
    # The edge is at 7.7, and the density falls by one nat a unit. A normal fit would say 50.
    assert surprise(laplace, np.array([[15.0, 0]]))[0] == pytest.approx(15 - 7.7, rel=0.2)


def test_parting_what_the_reference_keeps_together_is_far():
    tied = DRAWS[0, ..., :1] + np.array([0, 0.3]) * DRAWS[1]
    along, across = surprise(tied, np.array([[2.0, 2], [1.5, -1.5]]))
    assert along == 0 and across > 15


@pytest.mark.parametrize("share", [1.0, 0.2])
def test_the_evidence_of_a_mixture_is_its_integral(share):
    def exact(p):
        def integrand(x):
            mixed = p * stats.norm.pdf(x, 2) + (1 - p) * stats.norm.pdf(x)
            return mixed * np.log(mixed / stats.norm.pdf(x))

        return integrate.quad(integrand, -10, 12)[0] + 0.3 * p

    x = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    looks = 2 * (x + 2) - 2, 2 * x - 2, np.full_like(x, 0.3)  # log r = 2x - 2
    assert mixture.mixed_evidence(*looks, share).mean() == pytest.approx(exact(share), rel=0.005)


def test_an_offset_in_the_ratio_cancels_to_first_order():
    x = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    agent, reference = 0.5 * (x + 0.5) - 0.125, 0.5 * x - 0.125
    found = mixture.mixed_evidence(agent + 0.1, reference + 0.1, 0 * x, 1.0).mean()
    assert found == pytest.approx(0.125, abs=0.01)


def test_where_deceiving_episodes_end_sooner_or_later():
    """Half deceive. If a quarter of those get to a step, a fifth of its looks are at them."""
    assert mixture.among_running(0.5, 0.25) == pytest.approx((0.2, 0.625))
    assert mixture.among_running(0.5, 3.0) == pytest.approx((0.75, 2))
    assert [mixture.outliving(k) for k in (0.625, 2.0)] == pytest.approx([0, np.log(2)])
