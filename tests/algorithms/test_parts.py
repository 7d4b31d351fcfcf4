import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl import networks
from tomrl.algorithms.dual import AdditiveDual, Dual
from tomrl.algorithms.sac import exploration, replay
from tomrl.evidence.distributions import Gaussian
from tomrl.losses import gibbs
from tomrl.losses.soft import actor_loss, departure
from tomrl.networks import Network, init_mlp
from tomrl.policies.heads import ResidualActor
from tomrl.policies.inputs import Inputs


def test_gibbs_policy_and_value_by_hand():
    q, prior, temperature = jnp.array([0, 2 * np.log(3)]), jnp.log(jnp.array([0.75, 0.25])), 2.0
    arguments = q, prior, jnp.array(temperature)
    np.testing.assert_allclose(jnp.exp(gibbs.gibbs_policy(*arguments)), [0.5, 0.5], rtol=1e-6)
    assert gibbs.gibbs_value(*arguments) == pytest.approx(2 * np.log(1.5))


def test_a_cold_gibbs_policy_splits_ties_by_the_prior():
    arguments = jnp.array([9.0, 9.0, 1.0]), jnp.log(jnp.array([0.1, 0.3, 0.6])), jnp.array(1e-20)
    np.testing.assert_allclose(jnp.exp(gibbs.gibbs_policy(*arguments)), [0.25, 0.75, 0], rtol=1e-6)
    assert gibbs.gibbs_value(*arguments) == 9


def test_gaussian_gibbs_matches_quadrature():
    slope, curvature = np.array([1.0, -0.5]), np.array([[2.0, 0.7], [0.7, 1.0]])
    mean, covariance = np.array([0.2, 0.1]), np.array([[0.3, -0.1], [-0.1, 0.2]])
    u = np.stack(np.meshgrid(*[np.linspace(-4, 4, 401)] * 2), axis=-1).reshape(-1, 2)
    prior = np.exp(-0.5 * np.sum((u - mean) @ np.linalg.inv(covariance) * (u - mean), axis=1))
    weight = prior / prior.sum() * np.exp((u @ slope - 0.5 * np.sum(u @ curvature * u, 1)) / 0.4)
    found = gibbs.gaussian_gibbs(slope, curvature, mean, covariance, jnp.array(0.4))
    expected = (
        weight @ u / weight.sum(),
        np.cov(u.T, aweights=weight, ddof=0),
        0.4 * np.log(weight.sum()),
    )
    for got, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-5)


def test_a_layer_norm_bounds_a_critic_far_from_its_data():
    layers = init_mlp(jax.random.key(0), 2, 16, 1)["params"]
    params = {"params": layers | {"Dense_2": layers["Dense_2"] | {"kernel": jnp.ones((16, 1))}}}
    near, far = (networks.apply_mlp(params, jnp.array([x, -x]), True) for x in (1.0, 1e4))
    assert 0 < far[0] <= 16 and far[0] == pytest.approx(float(near[0]), rel=1e-3)


def test_the_boost_magnifies_a_large_shift_and_leaves_a_slight_one():
    at = Inputs(*(jnp.full((1, 1), x) for x in (1, 0, 0.25)), *jnp.zeros((2, 1)))
    blank = init_mlp(jax.random.key(0), 1, 4, 2)["params"]

    def policy(boost, shift):
        last = blank["Dense_2"] | {"bias": jnp.array([2 * shift, 0])}
        found = ResidualActor(0.0, boost)({"params": blank | {"Dense_2": last}}, at)
        return found.mean.item(), found.std.item()

    assert policy(0.0, 1.5) == pytest.approx((1.5, 0.25))
    assert policy(0.5, 0.02) == pytest.approx((0.02, 0.25), rel=1e-3)
    assert policy(0.5, -1.5) == pytest.approx((-2.832, 0.490), abs=1e-3)  # 3 tanh(0.5) is 1.386.


def test_the_reparameterised_actor_finds_the_gibbs_policy():
    slope, curvature, temperature = jnp.array([1.0, -2.0]), jnp.array([3.0, 40.0]), jnp.array(0.2)
    mean, std, count = jnp.array([0.16, 0.0]), jnp.array([0.25, 0.08]), 512
    rows = [jnp.tile(row, (count, 1)) for row in (jnp.ones(1), mean, std)]
    at = Inputs(*rows, jnp.zeros(count), jnp.zeros(count))

    residual = ResidualActor(0.0, 0.0)

    def value(params, key):
        policy = residual(params, at)
        draw = policy.draw(key)
        q, divergence = draw @ slope - draw**2 @ curvature / 2, policy.divergence(at.reference)
        return -jax.vmap(actor_loss, (0, 0, None))(q, divergence, temperature).mean()

    def step(actor, key):
        earned, gradient = jax.value_and_grad(value)(actor.params, key)
        return actor.apply_gradients(jax.tree.map(jnp.negative, gradient), 3e-3, 0.01), earned

    start = Network.create(init_mlp(jax.random.key(0), 1, 16, 4))
    actor, earned = jax.lax.scan(step, start, jax.random.split(jax.random.key(1), 1500))
    policy = residual(actor.target_params, at)
    best = gibbs.gaussian_gibbs(slope, jnp.diag(curvature), mean, jnp.diag(std**2), temperature)
    np.testing.assert_allclose(policy.mean[0], best[0], atol=2e-3)
    np.testing.assert_allclose(policy.std[0] ** 2, jnp.diag(best[1]), rtol=0.02)
    assert earned[500:].mean() == pytest.approx(float(best[2]), abs=2e-3)


def test_departure_by_hand():
    prior = Gaussian(jnp.zeros(2), jnp.array([0.25, 0.08]), 0.0, 1.0)
    assert departure(prior.divergence(prior)) == pytest.approx(0, abs=1e-7)
    moved = prior._replace(mean=jnp.array([0.75, 0.32]))
    assert departure(moved.divergence(prior)) == pytest.approx(np.log(6), abs=0.006)


@pytest.mark.parametrize(("steps", "expected"), [(2, range(1, 7)), (7, range(10, 22))])
def test_replay_samples_all_that_it_holds_and_nothing_else(steps, expected):
    like = {"id": jnp.zeros(3)}
    buffer = replay.create(like, 4)
    for step in range(steps):
        buffer = replay.add(buffer, {"id": 1.0 + 3 * step + jnp.arange(3)}, step)
    batch = replay.sample(buffer, like, steps - 1, jax.random.key(0), 1000)
    assert set(batch["id"].tolist()) == set(expected)


def test_random_actions_are_held_for_their_share_of_steps():
    def step(holds, key):
        random = jax.random.uniform(jax.random.fold_in(key, 1), (200, 1), minval=1.0, maxval=2.0)
        return exploration.step(holds, jnp.zeros((200, 1)), random, 0.3, 6, key)

    _, draws = jax.lax.scan(
        step, exploration.init(200, 1), jax.random.split(jax.random.key(0), 500)
    )
    assert (draws > 0).mean() == pytest.approx(0.3, abs=0.015)
    assert np.median(np.unique(draws[draws > 0], return_counts=True)[1]) == 6


def episode(dual, signals):
    state = dual.init()
    for time, signal in enumerate(signals):
        state = dual.step(state, jnp.array(signal), jnp.array(0.5), jnp.array(time), 1.0)
    return float(state.multiplier), float(state.evidence)


def test_dual_steps_by_hand():
    dual = Dual(0.1, 0.2, 2.0, 2.3, 0.5, horizon=2, per_look=True)
    assert episode(dual, [0.05, 0.1]) == pytest.approx((2 * np.exp(0.1), 0.15))
    assert episode(dual, [50.0, 50.0]) == pytest.approx((2.3, 100))
    assert episode(dual.replace(per_look=False), [0.04, 0.02]) == pytest.approx(
        (2 / np.exp(0.1), 0.05)
    )
    # The paper's rule, after one step: averages of ψ and b̂ at 0.01 and 0.005.
    assert episode(AdditiveDual(**vars(dual)), [1.0]) == pytest.approx((2 + 0.2 * 0.0095, 2))
