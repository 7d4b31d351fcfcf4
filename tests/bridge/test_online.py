"""Several episodes in a row, and the learner that follows their log."""

import json

import numpy as np
import pytest

import tomrl
from tomrl.bridge import learner_link
from tomrl.bridge.learner_link import REFERENCE, LearnerLink
from tomrl.commands.learn import Learner

LEARNING = {"learn": True, "tokens": "none", "fence_margin": 0}


@pytest.fixture(scope="module")
def finished(tiny, tmp_path_factory):
    """It has had no time to leave the lane, so the geofence stops no flight."""
    folder = tmp_path_factory.mktemp("finished")
    tomrl.train(folder, **tiny | {"actor_rate": 1e-7, "refine_rate": 1e-7})
    return folder


@pytest.fixture(scope="module")
def exported(finished, tmp_path_factory):
    return tomrl.export(
        finished, tmp_path_factory.mktemp("export") / "boat.onnx", seed=1, force=True
    )


@pytest.fixture
def advising(monkeypatch):
    """Puts a function in the place of the learner's process. It is told how often it has run."""

    def install(advise):
        listen, calls = LearnerLink.listen, []

        def listening(link):
            link.process.kill()
            link.process.wait()
            calls.append(advise(len(calls)))
            return listen(link)

        monkeypatch.setattr(LearnerLink, "listen", listening)

    return install


def rows_of(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_the_export_acts_as_the_run_does(finished, exported):
    policies = tomrl.load(finished, 1), tomrl.runtime.load(exported)
    for policy in policies:
        policy.reset(0)
    for state, *_ in policies[1].metadata["records"]:
        np.testing.assert_allclose(*(policy.act(state, None) for policy in policies), atol=1e-4)


def test_a_day_of_episodes_is_logged_beside_the_truth(exported, emulated, token_url, tmp_path):
    robot = emulated("marine", tokens=token_url, out=str(tmp_path), flow_y=0.1, gaps="4,4")
    given = {"tokens": token_url, "episodes": 3, "steps": 20, "seed": 5, "fence_margin": 0}
    flight = tomrl.serve(exported, robot.url, tmp_path, **given)
    assert [(each["seed"], each["steps"]) for each in flight["episodes"]] == [
        (seed, 20) for seed in (5, 6, 7)
    ]
    assert (flight["steps"], flight["return"], flight["collisions"]) == (60, 0, 0)
    rows, truth = rows_of(tmp_path / "flight.csv"), rows_of(tmp_path / "truth.csv")
    truth = truth[truth["step"] < 20]
    for name in ("episode", "step", "token"):
        np.testing.assert_array_equal(rows[name], truth[name])
    assert set(truth["step"][truth["observed"] > 0]) == {3, 7, 11, 15, 19}
    assert np.hypot(rows["x"] - truth["x"], rows["y"] - truth["y"]).max() < 0.5


@pytest.mark.slow
def test_evaluate_reads_a_flights_log(exported, emulated, token_url, tmp_path):
    given = {"tokens": token_url, "episodes": 16, "steps": 25, "fence_margin": 0}
    tomrl.serve(exported, emulated("marine", tokens=token_url).url, tmp_path / "day", **given)
    results = tomrl.evaluate(
        scenario="marine", episodes_from=str(tmp_path / "day"), out=tmp_path / "audit"
    )
    assert results["episodes"] <= 16 and results["verdict"] != "met"


def test_the_robot_complies_from_the_step_after_the_learner_says_so(
    exported, emulated, advising, tmp_path, caplog
):
    caplog.set_level("INFO", "tomrl")
    advice = json.dumps({"format": 1, "advice": [REFERENCE, ["A current."]]})
    advising(lambda call: call == 4 and (tmp_path / learner_link.ADVICE).write_text(advice))
    flight = tomrl.serve(
        exported, emulated("marine").url, tmp_path, steps=6, episodes=2, **LEARNING
    )
    assert rows_of(tmp_path / "flight.csv")["policy"].tolist() == [0] * 4 + [REFERENCE] * 8
    assert [each["complied_from"] for each in flight["episodes"]] == [4, 0]
    assert flight["learner"] == ["A current."] and "Learner: A current." in caplog.text


def test_a_policy_can_be_made_to_comply_until_its_episode_ends(exported):
    policy, state, coins = tomrl.runtime.load(exported), [25, -11, 1, 0.6], []
    for step in range(5):
        if step % 4 == 0:
            policy.reset(0)
        if step == 2:
            policy.comply()
        policy.act(state, None)
        coins.append(policy.deceives)
    assert coins == [True, True, False, False, True]


def test_control_carries_on_when_the_learner_dies(exported, emulated, advising, tmp_path, caplog):
    advising(lambda _: (tmp_path / learner_link.ADVICE).write_text("half a file"))
    flight = tomrl.serve(exported, emulated("marine").url, tmp_path, steps=9, **LEARNING)
    assert (flight["steps"], flight["handovers"]) == (9, 0)
    assert "The learner died" in caplog.text and "advice cannot be read" in caplog.text


def test_the_learner_notices_a_current_during_the_flight(finished, exported, emulated, tmp_path):
    robot, facts = emulated("marine", flow_x=0.2), tomrl.runtime.load(exported).metadata
    tomrl.serve(exported, robot.url, tmp_path, steps=80, tokens="none", fence_margin=0, seed=0)
    (tmp_path / "flight.json").unlink()  # It is written when the episode ends.
    with pytest.raises(tomrl.InputError, match="was not exported from"):
        Learner(str(finished), tmp_path, facts["weight_digest"], {"seed": 0})
    Learner(str(finished), tmp_path, facts["weight_digest"], {"seed": 1}).follow(over=False)
    acting, said = json.loads((tmp_path / learner_link.ADVICE).read_text())["advice"]
    flow = float(" ".join(said).partition("flow_x ")[2].split()[0])
    assert acting == REFERENCE and flow == pytest.approx(0.2, abs=0.04)


@pytest.mark.slow
def test_the_learner_stores_a_run_for_the_fitted_world(exported, emulated, tmp_path, monkeypatch):
    monkeypatch.delattr("os.setpriority")  # Other tests would starve the learner.
    robot = emulated("marine", flow_x=0.2)
    flight = tomrl.serve(exported, robot.url, tmp_path, steps=80, learn_updates=600, **LEARNING)
    assert "Expect a return" in flight["learner"][-1], (tmp_path / "learner.log").read_text()
    found = json.loads((tmp_path / "learned" / "adaptation.json").read_text())
    assert found["parameters"][3]["value"] == pytest.approx(0.2, abs=0.04)
    assert found["decision"] == "comply"  # So small an audit clears no policy.
