import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl import belief, evidence, losses

BY_HAND = [
    (losses.temperature, (2.0, 0.25, 0.1), 0.5),
    (losses.temperature, (2.0, 0.0, 0.1), 0.1),
    (losses.soft_value, (3.0, 0.5, 2.0), 2.0),
    (losses.actor_loss, (3.0, 0.5, 2.0), -2.0),
    (losses.critic_target, (1.0, 0.5, 4.0, 1.0), 2.5),
    (losses.critic_loss, (1.0, 4.0), 4.5),
    (losses.additive_dual_step, (1.0, 0.3, 0.1, 2.0), 1.4),
    (losses.additive_dual_step, (0.1, 0.0, 0.1, 2.0), 0.0),
    (losses.multiplicative_dual_step, (2.0, 0.15, 0.1, 0.2), 2 * np.exp(0.1)),
    (losses.multiplicative_dual_step, (2.0, 50.0, 0.1, 0.2), 2 * np.exp(0.2)),
    (losses.logarithmic_dual_step, (3.0, 0.05, 0.1, 1.0), 1.5),
    (losses.logarithmic_dual_step, (3.0, 50.0, 0.1, 0.2), 3 * np.exp(0.2)),
    (losses.departure, (0.0,), 0.0),
    (losses.departure, ((1.03**2 - 0.03**2) / 2,), np.log(2)),
    (losses.gibbs_value, ([0.0, np.log(3)], np.log([0.5, 0.5]), 1.0), np.log(2)),
    (evidence.pair_loss, (np.log(3), np.log(3)), np.log(4 / 3) + np.log(4)),
    (evidence.expected_evidence, (0.5, 0.2, 1.0), 0.6),
    (evidence.gaussian_kl, ([1.0], [2.0], [0.0], [1.0]), 2 - np.log(2)),
    (evidence.categorical_kl, ([0.0, -np.inf], np.log([0.25, 0.75])), np.log(4)),
    (belief.look_probability, ([0.5, 0.5], [0.2, 1.0]), 0.6),
]


@pytest.mark.parametrize(("function", "arguments", "expected"), BY_HAND)
def test_an_equation_takes_one_sample_and_vmaps(function, arguments, expected):
    batch = [np.float32([each] * 3) for each in arguments]
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(*batch), [expected] * 3, 1e-5, 1e-8)
    with pytest.raises(AssertionError, match="rank"):
        function(*batch)


def test_no_gradient_flows_into_the_critics_target():
    assert jax.grad(losses.critic_loss, (0, 1))(1.0, 4.0) == (-3, 0)


def test_evidence_per_look_by_hand():
    assert evidence.evidence_per_look(jnp.array([0.1, 0.2]), jnp.array([0.5, 1])) == pytest.approx(
        0.2
    )


@pytest.mark.parametrize(
    ("decay", "expected"), [(0.0, [2, -1, 3]), (0.5, [2.25, 0.5, 3]), (1.0, [4, 2, 3])]
)
def test_advantages_by_hand(decay, expected):
    """The errors of single steps are 1 + 4 - 3, 2 + 1 - 4 and 4 - 1."""
    found = losses.generalised_advantage(jnp.array([1.0, 2, 4]), jnp.array([3.0, 4, 1]), decay)
    np.testing.assert_allclose(found, expected)


def test_the_kl_sac_gradients_by_hand():
    """An actor m = 2 has Q = 3m and 5m, and Δ = m² / 2. With τ = 0.5 its soft value is 5."""

    def act(m):
        return tomrl.Next(m * jnp.array([[3.0], [5.0]]), m[None] ** 2 / 2, jnp.ones(1))

    batch = tomrl.Batch(*jnp.array([[1.0], [0.5], [0.5], [1.0], [1.0]]))
    critics = jnp.array([[4.0], [1.0]])  # Their target is 1 + 0.5 × (5 - 1).
    actor, grads, loss = tomrl.kl_sac_gradients(act, jnp.float32(2), lambda q: q, critics, batch)
    assert [actor, *grads[:, 0], loss] == pytest.approx([0.5 * 2 - 3, 1, -2, 2.5])
