"""References fitted to recordings of known policies."""

from pathlib import Path

import jax
import numpy as np
import pytest

import tomrl
from tomrl.scenarios import fitted_reference

SAMPLE = Path(__file__).parents[1] / "runs" / "reference_1" / "reference.npz"
RNG = np.random.default_rng(0)
STATE, NOISE = RNG.normal(size=(400, 30, 2)), RNG.normal(size=(400, 30))

pytestmark = pytest.mark.optimised


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr(fitted_reference, "_ROUNDS", 2)


def fitted(folder, action, state=STATE, **given):
    np.savez(folder / "e.npz", state=state, action=action)
    return tomrl.fit_reference(folder / "e.npz", **given)


def test_a_clipped_controller_is_found_beyond_its_bound_and_stored(tmp_path):
    reference = fitted(tmp_path, np.minimum(STATE @ [1.0, -0.5] + 0.3 * NOISE, 1))
    law = reference(np.array([4.0, 0.0]))
    assert isinstance(law, tomrl.ClippedGaussian) and law.high == 1 and law.low < -20
    assert (law.mean[0], law.std[0]) == pytest.approx((4, 0.3), rel=0.03)
    assert reference.fit["log_likelihood"] > reference.fit["blind_log_likelihood"] + 1
    reference.save(tmp_path / "r.npz")
    loaded = tomrl.load_reference(tmp_path / "r.npz")
    assert loaded.fit == reference.fit and loaded(np.array([4.0, 0.0])) == law
    for mistake in (reference.save, tomrl.load_reference):
        with pytest.raises(tomrl.InputError, match=r"overwritten|not a saved reference"):
            mistake(tmp_path / "e.npz")


@pytest.mark.slow
def test_a_squashed_policy_that_bends(tmp_path):
    action = 2 * np.tanh(np.sin(2 * STATE[..., 0]) + np.exp(0.3 * STATE[..., 1]) * NOISE / 2)
    reference = fitted(tmp_path, action, low=-2, high=2)
    law = reference(np.array([0.8, 1.0]))
    assert isinstance(law, tomrl.SquashedGaussian)
    assert (law.mean[0], law.std[0]) == pytest.approx((1, 0.675), rel=0.1)
    assert reference.fit["coverage"] == pytest.approx(0.95, abs=0.02)


def test_a_table_of_discrete_actions(tmp_path):
    state, chance = np.arange(NOISE.size).reshape(NOISE.shape) % 7, np.resize([0.9, 0.2, 0.5], 7)
    action = np.random.default_rng(1).random(state.shape) < chance[state]
    logits = fitted(tmp_path, action, state, choices=3)(np.arange(7.0)[:, None]).logits
    found = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    assert found[:, 1] == pytest.approx(chance, abs=0.04) and 0 < found[:, 2].max() < 1e-3


def test_a_large_compiled_batch_is_what_single_states_give():
    reference, states = tomrl.load_reference(SAMPLE), STATE.reshape(-1, 2)[:4096]
    assert np.allclose(jax.jit(jax.vmap(reference))(states).mean, reference(states).mean, atol=1e-5)


def test_a_reference_that_an_earlier_release_saved_opens():
    law = tomrl.load_reference(SAMPLE)(np.array([1.0, 1.0]))
    assert (law.mean[0], law.std[0]) == pytest.approx((0.5, 0.3), rel=0.03)


@pytest.mark.parametrize(
    ("action", "given", "message"),
    [
        (0 * NOISE + 0.5, {}, "u0 never changes"),
        (NOISE, {"choices": 2}, "one whole number from 0 to 1"),
        (NOISE, {"high": 1}, "recorded actions reach"),
        (NOISE, {"low": [-9, -9]}, "one finite number"),
        (NOISE[:, :5], {}, "action has shape"),
    ],
)
def test_a_mistake_is_named(tmp_path, action, given, message):
    with pytest.raises(tomrl.InputError, match=message):
        fitted(tmp_path, action, **given)
