import numpy as np
import pytest

import tomrl

SMALL = {"scenario": "tests.plugged:still", "envs": 4, "updates": 100, "episodes": 64}
SMALL |= {"auditor_episodes": 64, "auditor_steps": 40}


@pytest.mark.checkpoints
@pytest.mark.report
def test_a_users_method_is_swept_resumed_audited_and_loaded(tmp_path):
    given = SMALL | {"method": "tests.plugged:counting", "seeds": 2}
    given["method_options"] = ["stride=0.002", "stride=0.004"]
    rows = tomrl.sweep(tmp_path, **given)
    assert [row["kl"] for row in rows] == pytest.approx([0.5, 0.5, 2, 2], rel=1e-4)
    run = tmp_path / rows[0]["run"]
    (run / "checkpoints" / "100").rename(tmp_path / "lost")
    (run / "report.html").unlink()
    assert tomrl.sweep(tmp_path, **given)[0] == rows[0]
    assert (run / "checkpoints" / "100").is_dir() and (run / "report.html").is_file()
    assert tomrl.evaluate(run)["seeds"][1]["kl"] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"method": "tests.plugged:nothing"},
            "returned NoneType; it must return a tomrl.Algorithm",
        ),
        ({"method": "tests.plugged:forgetful"}, r"learn's state is float32\[2\]; it must be"),
        ({"method": "tests.plugged:countin"}, "Did you mean 'counting'"),
        ({"method": "tests.plugged:counting", "method_options": "strid=1"}, "argument 'strid'"),
    ],
)
def test_a_bad_method_is_refused_before_anything_is_written(tmp_path, given, message):
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.train(tmp_path / "run", **SMALL, **given)
    assert not (tmp_path / "run").exists()


def test_a_rule_hands_over_when_the_task_says_and_not_while_its_private_flag_is_0(tmp_path):
    tomrl.train(tmp_path, **SMALL, method="tests.plugged:counting", method_options="stride=0.05")
    tomrl.evaluate(tmp_path, rollouts=tmp_path / "r.npz", blend=1e-9)
    episodes = np.load(tmp_path / "r.npz")
    push = (episodes["action"] - episodes["state"][..., :1]).mean(axis=(0, 2))
    np.testing.assert_allclose(push, [2] * 3 + [0] * 9, atol=0.2)
