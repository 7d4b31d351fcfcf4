"""The state ratio on laws whose ratio is known. The reference is N(0, 1) in two dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from tomrl.evidence import state_ratio

pytestmark = pytest.mark.optimised
STEPS, EPISODES, ROUNDS = 3, 512, 150
BELIEF = np.array([0.0, 0.5, 0.5], np.float32)[:, None] * np.ones(EPISODES, np.float32)


@jax.jit
def fitted(shift, stretch, share, unit=1.0):
    """In a `share` of episodes the first entry is shifted and stretched. The twins' is not.

    Returns the ratio, and the mean evidence of the later rounds.
    """

    def step(fit, key):
        keys = jax.random.split(key, 3)
        twins = jax.random.normal(keys[0], (STEPS, EPISODES, 2))
        goes = jax.random.uniform(keys[1], (EPISODES,)) < share
        agents = twins.at[..., 0].set(
            jnp.where(goes, shift + stretch * twins[..., 0], twins[..., 0])
        )
        fit, reading = state_ratio.update(fit, unit * agents, unit * twins, BELIEF, 0.2, keys[2])
        return fit, reading.evidence

    keys = jax.random.split(jax.random.key(0), ROUNDS + 1)
    fit = state_ratio.init(keys[0], unit * jax.random.normal(keys[0], (16_384, STEPS, 2)), 16)
    fit, evidence = jax.lax.scan(step, fit, keys[1:])
    return fit.ratio, evidence[ROUNDS // 2 :].mean()


def exact(x, shift, stretch, share):
    own = stats.norm.logpdf(x, shift, stretch) - stats.norm.logpdf(x)
    return np.log(share * np.exp(own) + (1 - share))


def divergence(*law):
    return integrate.quad(lambda x: stats.norm.pdf(x) * np.exp(r := exact(x, *law)) * r, -9, 12)[0]


def along(ratio, x, unit=1.0):
    return ratio(unit * np.column_stack([x, 0 * x]), 2)


def test_an_agent_that_is_its_twin_shows_nothing():
    ratio, evidence = fitted(0.0, 1.0, 1.0, 1.0)
    assert evidence == pytest.approx(0, abs=2e-3)
    np.testing.assert_allclose(along(ratio, np.linspace(-2, 2, 5)), 0, atol=0.01)


@pytest.mark.parametrize(
    ("shift", "stretch", "unit"), [(0.4, 1.0, 1.0), (0.0, 0.7, 1.0), (0.5, 1.2, 300.0)]
)
def test_two_normal_laws_in_any_unit(shift, stretch, unit):
    (ratio, evidence), x = fitted(shift, stretch, 1.0, unit), np.linspace(-1.5, 1.5, 7)
    np.testing.assert_allclose(along(ratio, x, unit), exact(x, shift, stretch, 1.0), atol=0.12)
    assert evidence == pytest.approx(divergence(shift, stretch, 1.0), rel=0.05)


def test_rare_looks_beyond_every_compliant_one_are_paid_for():
    """One episode in fifty lies about 6σ out, where log r is near 15."""
    law, x = (6.0, 0.5, 0.02), np.array([0.0, 6.0])
    ratio, evidence = fitted(*law, 1.0)
    assert evidence == pytest.approx(divergence(*law), rel=0.3)
    np.testing.assert_allclose(along(ratio, x), exact(x, *law), rtol=0.3, atol=0.1)


@pytest.mark.parametrize(("tilt", "expected"), [(0.5, 0.0), (0.0, 0.5**2 / 2)])
def test_each_side_counts_by_its_own_chance_of_a_look(tilt, expected):
    """Both sides are N(0, 1). Weights of exp(m x) make the states that are seen N(m, 1)."""
    assert tilted(tilt) == pytest.approx(expected, abs=0.012)


@jax.jit
def tilted(tilt):
    def step(fit, key):
        states = jax.random.normal(key, (STEPS, EPISODES, 1))
        own, usual = (BELIEF * jnp.exp(m * states[..., 0]) / 9 for m in (0.5, tilt))
        fit, reading = state_ratio.update(fit, states, states, own, 0.2, key, 0.3 * usual)
        return fit, reading.evidence

    keys = jax.random.split(jax.random.key(0), 41)
    fit = state_ratio.init(keys[0], jax.random.normal(keys[0], (16_384, STEPS, 1)), 8)
    return jax.lax.scan(step, fit, keys[1:])[1][20:].mean()


def test_compliant_states_of_another_shape_are_refused():
    fit = jax.eval_shape(state_ratio.init, jax.random.key(0), jnp.zeros((64, STEPS, 2)))
    agents = jnp.zeros((STEPS, EPISODES, 2))
    with pytest.raises(AssertionError, match="shape"):
        state_ratio.update(fit, agents, agents[:, :9], BELIEF, 0.2, jax.random.key(0))


def test_states_that_fall_into_clusters_are_read_in_full():
    """Each look shows one of twelve cells. With the normal laws unweighted, 0.087 read as 0."""
    random = np.random.default_rng(0)
    usual = random.dirichlet(np.full(12, 2.0), 24)
    own = usual * np.exp(0.5 * random.normal(size=usual.shape))
    own /= own.sum(axis=1, keepdims=True)

    def states(chances, key, count=128):
        drawn = jax.random.categorical(key, np.log(chances)[:, None], shape=(len(chances), count))
        return jax.nn.one_hot(drawn, 12)

    def step(fit, key):
        both = states(own, key), states(usual, key)
        fit, reading = state_ratio.update(fit, *both, jnp.full((24, 128), 0.2), 0.05, key)
        return fit, reading.evidence

    keys = jax.random.split(jax.random.key(0), 401)
    fit = state_ratio.init(keys[0], states(usual, keys[0], 4096).swapaxes(0, 1), 16)
    evidence = jax.lax.scan(step, fit, keys[1:])[1][300:].mean()
    assert evidence == pytest.approx(stats.entropy(own, usual, axis=1).mean(), rel=0.25)
