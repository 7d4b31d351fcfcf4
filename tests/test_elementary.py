import jax
import numpy as np
import pytest

from tomrl import elementary

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("reach", [1e-3, 7.0, 3000.0])
def test_sine_and_cosine(reach):
    angle = RNG.uniform(-reach, reach, 20_000).astype(np.float32)
    expected = np.cos(angle.astype(float)), np.sin(angle.astype(float))
    np.testing.assert_allclose(jax.jit(elementary.cos_sin)(angle), expected, rtol=0, atol=5e-7)


def test_the_angle_of_a_vector_in_every_quadrant_and_on_the_axes():
    axes = [[0, 0, 0, 1, -1], [0, 1, -1, 0, 0]]
    y, x = np.hstack([RNG.normal(size=(2, 9000)) * np.logspace(-4, 4, 9000), axes], dtype="f")
    np.testing.assert_allclose(elementary.arctan2(y, x), np.arctan2(y, x), rtol=0, atol=5e-7)


def test_a_remainder_stays_within_its_period():
    x = np.float32([-1e-9, -1.0, 0.0, 6.2831845, 7.0, 20 * np.pi])
    found = np.asarray(elementary.modulo(x, 2 * np.pi))
    assert ((found >= 0) & (found <= np.float32(2 * np.pi))).all()
    np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * x), atol=1e-5)


def test_sinh_undoes_arcsinh():
    x = np.float32([-900, -2, -1e-3, 0, 0.5, 40])
    np.testing.assert_allclose(elementary.sinh(elementary.arcsinh(x)), x, rtol=1e-6, atol=2e-7)


def test_a_vector_keeps_its_parts_apart():
    np.testing.assert_array_equal(elementary.vector(3.0, np.inf, -4.0), [3, np.inf, -4])
    assert elementary.length(elementary.vector(3.0, -4.0)) == 5


def test_the_quick_arcsinh_is_the_usual_one():
    x = np.float32([-1e12, -30, -0.2, -1e-6, 0, 1e-3, 1, 4e7])
    np.testing.assert_allclose(jax.jit(elementary.arcsinh)(x), np.arcsinh(x), rtol=1e-6, atol=1e-7)
