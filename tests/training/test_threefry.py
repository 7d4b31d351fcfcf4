import jax
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p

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


def test_once_installed_it_keeps_the_stream_of_a_seed():
    threefry.install()
    keys, counts = np.uint32([[0], [0xFFFFFFFF]]), np.uint32([[0, 0xFFFFFFFF]])
    x, y = jax.jit(lambda k, c: threefry2x32_p.bind(k, k, c, c))(keys, counts)
    assert np.diagonal(x).tolist() == [0x6B200159, 0x1CB996FC]
    assert np.diagonal(y).tolist() == [0x99BA4EFE, 0xBB002BE7]
    assert jax.jit(lambda k: jax.random.bits(k, (2, 0)))(jax.random.key(0)).shape == (2, 0)
