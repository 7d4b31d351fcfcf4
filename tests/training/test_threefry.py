import jax
import numpy as np
import pytest

from tomrl.training import threefry


@pytest.mark.parametrize(
    ("words", "expected"),
    [  # The known answers of the Random123 library, for 20 rounds.
        ((0, 0, 0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 4, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_known_answers(words, expected):
    assert tuple(map(int, threefry.hashed(*np.uint32(words)))) == expected


def test_once_installed_it_is_what_runs_and_no_draw_changes(monkeypatch):
    keys, calls, hashed = jax.random.split(jax.random.key(7), 5), [], threefry.hashed
    with monkeypatch.context() as patch:
        patch.setattr(threefry, "hashed", lambda *words: calls.append(1) or hashed(*words))
        threefry.install()
        jax.jit(jax.vmap(lambda key: jax.random.bits(key, (3, 7))))(keys)
    threefry.install()
    assert calls
    # What JAX draws for this seed by its own lowering.
    assert jax.random.normal(jax.random.key(42)) == pytest.approx(-0.028304616)
    assert jax.jit(lambda k: jax.random.bits(k, (2, 0)))(jax.random.key(0)).shape == (2, 0)
