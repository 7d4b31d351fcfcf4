import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl import skip_network
from tomrl.soap import Soap


def test_its_axes_solve_a_quadratic_that_adam_alone_cannot():
    """The curvatures span a factor of 10,000, along axes that are not the coordinates'."""
    random = np.random.default_rng(0)
    turned = np.linalg.qr(random.normal(size=(8, 8)))[0] * np.geomspace(1, 0.01, 8)
    best = random.normal(size=(8, 8)).astype(np.float32)

    @jax.jit
    def distance(realigns):
        def step(index, soap):
            grads = jax.grad(lambda w: jnp.sum((turned.T @ (w["w"] - best)) ** 2))(soap.params)
            rate = 0.05 * (1 - index / 1000)
            return soap.realigned(realigns & (index % 10 == 1)).step(grads, rate, 1.0)

        found = jax.lax.fori_loop(0, 1000, step, Soap.create({"w": jnp.zeros((8, 8))}))
        return jnp.linalg.norm(found.average["w"] - best) / np.linalg.norm(best)

    assert distance(True) < 1e-3 and distance(False) > 0.03


def test_a_step_does_not_depend_on_the_gradients_unit():
    start, grad = Soap.create({"w": jnp.ones((2, 1))}), np.float32([[3], [-0.01]])
    for unit in (1e-3, 1e6):
        moved = jax.jit(Soap.step)(start, {"w": unit * grad}, 2.0, 0.5)
        # The first step is a twentieth of the rate, and the average goes half of the way.
        np.testing.assert_allclose(moved.params["w"], [[0.9], [1.1]], rtol=1e-4)
        np.testing.assert_allclose(moved.average["w"], [[0.95], [1.05]], rtol=1e-4)


def test_a_new_network_gives_zero_and_its_linear_path_goes_round_the_layers():
    params, inputs = skip_network.init(jax.random.key(0), 2, 8, 1, 1), jnp.array([3.0, -40.0])
    assert skip_network.apply(params, inputs) == 0
    params["last"] = params["last"].at[np.array([0, 1, -1]), 0].set(np.array([2, 0.5, 7]))
    assert skip_network.apply(params, inputs)[0] == pytest.approx(6 - 20 + 7)
