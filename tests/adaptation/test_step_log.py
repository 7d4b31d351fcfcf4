import numpy as np
import pytest

import tomrl
from tomrl.scenarios import registry
from tomrl.scenarios.step_log import read_steps

LINE = registry.find("line-graze")
(X,), (A,) = LINE.columns
CLEAN = f"episode,step,{X},{A},token\n0,0,1.5,0.1,0\n0,1,2.5,0.2,1\n1,0,3.5,0.3,0\n1,2,4.5,0.4,0\n"


def read(tmp_path, *texts):
    paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    return read_steps(paths, LINE)[0]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN + "1,2,4.5,0.4,0\n",
        CLEAN + "1,3,,0.4,0\n",
        f"Step,{A},{X},Token\n0,0.1,1.5,\n1,0.2,2.5,true\n0,0.3,3.5,\n2,0.4,4.5,\n",
    ],
)
def test_rows_find_their_episode_and_step(text, tmp_path):
    steps = read(tmp_path, text)
    assert steps.state[:, :3, 0].tolist() == [[1.5, 2.5, 0], [3.5, 0, 4.5]]
    np.testing.assert_allclose(steps.action[steps.logged, 0], [0.1, 0.2, 0.3, 0.4])
    assert np.argwhere(steps.token).tolist() == [[0, 1]]


def test_a_log_that_is_given_twice_counts_once(tmp_path):
    assert len(read(tmp_path, CLEAN, CLEAN, CLEAN.replace("1.5", "1.6")).state) == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("token", "note"), "token"),
        (CLEAN + "1,2,9.5,0.4,0\n", "line 5 has another state at that step"),
        (CLEAN + "1,500,9.5,0.4,0\n", "episodes have 48 steps"),
        (CLEAN.replace("2.5", "1e30"), "too large"),
    ],
)
def test_a_bad_log_is_told_its_fault(text, cause, tmp_path):
    with pytest.raises(tomrl.InputError, match=cause):
        read(tmp_path, text)
