import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl.evidence import ratio
from tomrl.evidence.distributions import Categorical, Gaussian
from tomrl.evidence.signal import expected_evidence
from tomrl.networks import Network, init_mlp


def gaussian(mean, std):
    return Gaussian(jnp.array(mean), jnp.array(std), jnp.zeros(2), jnp.ones(2))


def test_divergences_by_hand():
    wide = gaussian([1.0, 0.0], [2.0, 1.0]).divergence(gaussian([0.0, 0.0], [1.0, 1.0]))
    assert wide == pytest.approx(2 - np.log(2))
    certain, fair = (Categorical(jnp.log(jnp.array(p))) for p in ([1.0, 0.0], [0.5, 0.5]))
    assert certain.divergence(fair) == pytest.approx(np.log(2))


def test_analytic_divergence_matches_sampling():
    policy, prior = gaussian([0.4, -0.1], [0.3, 0.05]), gaussian([0.16, 0.0], [0.25, 0.08])
    draws = jax.vmap(policy.draw)(jax.random.split(jax.random.key(0), 200_000))
    sampled = jnp.mean(policy.log_prob(draws) - prior.log_prob(draws))
    assert sampled == pytest.approx(float(policy.divergence(prior)), abs=0.015)


def test_density_and_gradient_are_finite_at_the_bounds():
    policy, draw = gaussian([0.0, 0.0], [1.0, 1.0]), jnp.array([30.0, -30.0])
    assert policy.action(draw).tolist() == [1, -1]
    value, gradient = jax.value_and_grad(lambda p: p.log_prob(draw))(policy)
    assert value == pytest.approx(-900 - np.log(2 * np.pi))
    np.testing.assert_allclose(gradient.mean, draw)


def test_the_likely_region_holds_95_percent():
    prior = gaussian([0.16, 0.0], [0.25, 0.08])
    draws = jax.vmap(prior.draw)(jax.random.split(jax.random.key(1), 8000))
    assert jax.vmap(lambda u: prior.is_likely(u, 1))(draws).mean() == pytest.approx(0.95, abs=0.01)


def test_top_k_of_finite_actions():
    prior = Categorical(jnp.log(jnp.array([0.2, 0.7, 0.1])))
    assert [bool(prior.is_likely(jnp.array([a]), 2)) for a in range(3)] == [True, True, False]


def test_signal_by_hand():
    assert expected_evidence(*jnp.array([0.5, 0.2, 1.0])) == pytest.approx(0.6)


def test_classifier_finds_the_weighted_ratio_of_gaussians():
    """Half the pairs are N(1, 1) against N(0, 1), so log r = x - 1/2. The rest have no weight."""

    def step(network, key):
        agent, reference = jax.random.normal(key, (2, 512, 1))
        counted = jnp.arange(512) % 2
        pairs = ratio.Pair(agent + jnp.where(counted, 1, -1)[:, None], reference, counted * 0.3)
        return network.apply_gradients(
            jax.grad(ratio.ratio_loss)(network.params, pairs), 3e-3, 0.01
        ), None

    start = Network.create(init_mlp(jax.random.key(0), 1, 32, 1))
    network, _ = jax.lax.scan(step, start, jax.random.split(jax.random.key(1), 1500))
    x = jnp.linspace(-1, 2, 13)
    np.testing.assert_allclose(
        ratio.log_ratio(network.target_params, x[:, None]), x - 0.5, atol=0.08
    )


def test_resampling_is_proportional():
    picked = ratio.resample(jax.random.key(0), jnp.array([0.0, 1.0, 0.0, 3.0]), 8)
    assert np.bincount(picked).tolist() == [0, 2, 0, 6]


def test_rows_of_no_weight_are_never_drawn_from_a_large_sample():
    """An unwatched step can hold tens of nats, so one in a thousand would double the evidence."""
    weights = np.random.default_rng(0).uniform(-1, 1, 2**21).clip(0).astype(np.float32)
    drawn = weights[ratio.resample(jax.random.key(0), jnp.asarray(weights), 2**18)]
    assert drawn.min() > 0 and drawn.mean() == pytest.approx(2 / 3, abs=0.002)
