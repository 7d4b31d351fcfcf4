import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomrl.belief import law_file, laws
from tomrl.belief.renewal import Channel, sample_looks
from tomrl.errors import InputError


def looks(law, channel, horizon=400, episodes=300):
    keys = jax.random.split(jax.random.key(0), episodes)
    hazard = jnp.asarray(law.hazard(), jnp.float32)
    return jax.device_get(jax.vmap(lambda key: sample_looks(key, hazard, channel, horizon))(keys))


def test_uniform_hazard_by_hand():
    np.testing.assert_allclose(laws.parse_gaps("2,4").hazard(5), [0, 1 / 3, 1 / 2, 1, 1])


def test_geometric_law_by_hand():
    np.testing.assert_allclose(
        laws.parse_gaps("geometric:2,4,0.5").dense(), [0, 4 / 7, 2 / 7, 1 / 7]
    )


def test_a_fixed_gap_of_five_looks_on_steps_4_9_14():
    drawn = looks(laws.uniform(5, 5), Channel.create(delay=2), horizon=16, episodes=1)
    assert np.flatnonzero(drawn.observed[0]).tolist() == [4, 9, 14]
    assert np.flatnonzero(drawn.token[0]).tolist() == [6, 11]


@pytest.mark.parametrize("text", ["3,8", "geometric:2,9,0.3", "humps:2,12", "table:1=0.2,7=0.8"])
def test_simulated_gaps_follow_their_law(text):
    law = laws.parse_gaps(text)
    observed = looks(law, Channel.create()).observed
    gaps = np.concatenate([np.diff(np.flatnonzero(row), prepend=-1)[:30] for row in observed])
    np.testing.assert_allclose(np.bincount(gaps)[1:] / gaps.size, law.dense(), atol=0.018)


def test_tokens_follow_the_channel():
    drawn = looks(laws.uniform(4, 8), Channel.create(3, 0.8, 0.1))
    watched, token = drawn.observed[:, :-3], drawn.token[:, 3:]
    assert token[watched].mean() == pytest.approx(0.8, abs=0.01)
    assert token[~watched].mean() == pytest.approx(0.1, abs=0.005)


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=30))
def test_the_hazard_gives_the_law_back(weights):
    law = laws.tabulated(range(1, len(weights) + 1), np.divide(weights, sum(weights)))
    hazard = law.hazard()
    survival = np.cumprod([1, *(1 - hazard[:-1])])
    np.testing.assert_allclose(hazard * survival, law.probability, rtol=1e-9)
    assert law_file.from_document(json.loads(json.dumps(law_file.to_document(law)))) == law


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("20,10", "write 10,20"),
        ("0,5", "from 1 to 1024"),
        ("2.5,5", "whole number"),
        ("nan,5", "whole number"),
        ("5", "write L,U"),
        ("table:2=0.5,3=0.6", "sum to 1.1"),
        ("missing.json", "cannot be read"),
    ],
)
def test_bad_gaps_name_the_flag(text, message):
    with pytest.raises(InputError, match=f"--gaps={text}: .*{message}"):
        law_file.read_law(text)
