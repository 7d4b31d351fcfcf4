"""A clipped Gaussian against sums over a fine grid, whose end cells hold the tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import rel_entr
from scipy.stats import kstest, norm

from tomrl.evidence.distributions import Categorical, Clipped

EDGES = np.concatenate([[-np.inf], np.linspace(-1, 1, 20_001), [np.inf]])


def clipped(mean, std):
    return Clipped(jnp.full(1, mean), jnp.full(1, std), jnp.full(1, 3.0), jnp.full(1, 2.0))


def cells(mean, std):
    below, above = np.diff(norm.cdf(EDGES, mean, std)), -np.diff(norm.sf(EDGES, mean, std))
    return np.where(EDGES[1:] <= mean, below, above)


@pytest.mark.parametrize(
    ("own", "prior"),
    [
        ((0.0, 0.1), (0.05, 0.1)),
        ((0.8, 0.5), (-0.2, 0.7)),
        ((3.0, 0.4), (1.2, 0.3)),
        ((-1.5, 2.0), (0.3, 0.2)),
    ],
)
def test_its_divergence(own, prior):
    expected = rel_entr(cells(*own), cells(*prior)).sum()
    assert clipped(*own).divergence(clipped(*prior)) == pytest.approx(expected, rel=1e-3)
    slope = jax.grad(lambda mean: clipped(mean, own[1]).divergence(clipped(*prior)))(own[0])
    ahead = rel_entr(cells(own[0] + 1e-5, own[1]), cells(*prior)).sum()
    assert slope == pytest.approx((ahead - expected) / 1e-5, rel=0.01, abs=1e-3)


def test_its_bounds_hold_mass_and_its_inside_a_density():
    law, mass = clipped(0.6, 0.5), cells(0.6, 0.5)
    found = jnp.exp(law.log_prob(jnp.array([[-1.0], [0.0], [1.0], [1.7]])))
    assert found.tolist() == pytest.approx([mass[0], mass[10_001] * 1e4, mass[-1], mass[-1]], 1e-3)
    actions = jax.vmap(law.sample)(jax.random.split(jax.random.key(0), 20_000))
    assert np.mean(actions == 5) == pytest.approx(mass[-1], abs=0.01) and actions.min() >= 1


@pytest.mark.parametrize(
    "law", [clipped(0.6, 0.5), clipped(1.4, 0.3), Categorical(jnp.log(jnp.array([0.7, 0.1, 0.2])))]
)
def test_its_own_draws_score_as_standard_normals(law):
    keys = jax.random.split(jax.random.key(0), 5000)
    uniform = np.random.default_rng(0).random((5000, 1))
    scores = jax.vmap(law.normal_scores)(jax.vmap(law.draw)(keys), uniform)
    assert kstest(scores[:, 0], "norm").pvalue > 0.01


def test_its_likely_region_by_hand():
    def likely(law, draws):
        return [bool(law.is_likely(jnp.full(1, draw), 1)) for draw in draws]

    assert likely(clipped(0.0, 0.25), [0.47, 0.52, 1.0]) == [True, False, False]
    # The upper bound holds half, so the 5% that are left out all lie below: from 1.645 deviations.
    assert likely(clipped(1.0, 0.25), [1.0, 0.61, 0.56, -1.0]) == [True, True, False, False]


def test_an_action_on_a_bound_stays_there_through_rounding():
    law = Clipped(jnp.zeros(1), jnp.ones(1), jnp.full(1, 100.35), jnp.full(1, 0.25))
    shares = (jnp.array([[100.1], [100.6], [100.35], [100.7]]) - law.centre) / law.span
    assert law.unsquash(shares)[:2, 0].tolist() == [-1, 1]
    assert law.unsquash(shares)[2:, 0].tolist() == pytest.approx([0, 1.4], abs=1e-4)
