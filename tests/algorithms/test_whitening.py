import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl import whitening
from tomrl.networks import Network, apply_mlp, init_mlp

PARAMS = init_mlp(jax.random.key(0), 2, 16, 1)


def test_the_first_root_by_hand():
    """The rows that count have second moments of 8, 0 and 1, and so a damping of 0.03."""
    inputs, weight = jnp.array([[4.0, 0], [-4, 0], [0, 0], [0, 0], [9, 9]]), jnp.arange(5) < 4
    found = whitening.fit(PARAMS, inputs, 1.0 * weight)["Dense_0"]
    np.testing.assert_allclose(found, np.diag(np.array([8.03, 0.03, 1.03]) ** -0.5), atol=1e-5)


def test_whitened_steps_find_a_small_difference_between_inputs_that_move_together():
    common, own = np.random.default_rng(0).normal(size=(2, 512, 1)).astype(np.float32)
    inputs = jnp.hstack([common + 0.1 * own, common - 0.1 * own]) + 3

    def loss(params):
        return jnp.mean((apply_mlp(params, inputs) - own) ** 2)

    def fitted(whiten):
        def step(_, network):
            roots = whitening.fit(network.params, inputs, jnp.ones(512)) if whiten else None
            return network.apply_gradients(jax.grad(loss)(network.params), 3e-3, 1.0, roots)

        return loss(jax.lax.fori_loop(0, 50, step, Network.create(PARAMS)).params)

    assert fitted(True) < 0.1 and fitted(False) > 0.5


def test_a_layer_norm_bounds_a_critic_far_from_its_data():
    layers = PARAMS["params"]
    params = {"params": layers | {"Dense_2": layers["Dense_2"] | {"kernel": jnp.ones((16, 1))}}}
    near, far = (apply_mlp(params, jnp.array([size, -size]), True) for size in (1.0, 1e4))
    assert 0 < far[0] <= 16 and far[0] == pytest.approx(float(near[0]), rel=1e-3)
