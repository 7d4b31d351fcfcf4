import itertools
import json

import numpy as np
import pytest

from tomrl.commands.runs.config import Config
from tomrl.errors import InputError
from tomrl.scenarios import registry
from tomrl.scenarios.finite import definition as finite_model


def document():
    return {key: value.tolist() for key, value in finite_model.corridor().to_arrays().items()}


def read(folder, content):
    (folder / "mdp.json").write_text(json.dumps(content))
    return registry.find(str(folder / "mdp.json"))


def test_json_and_npz_give_the_same_model(tmp_path):
    np.savez(tmp_path / "mdp.npz", **document())
    models = read(tmp_path, document()), registry.find(str(tmp_path / "mdp.npz"))
    assert {mdp.digest() for mdp in models} == {finite_model.corridor().digest()}


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("transition", 2, 1), [0.5, 0, 0, 0.4], r"transition\[2\]\[1\] sums to 0.9"),
        (("transition", 2, 1), [1.5, -0.5, 0, 0], r"transition\[2\]\[1\]\[1\] is -0.5"),
        (("transition", 2, 1), [1, 0], r"transition\[2\]\[1\] has shape \(2,\)"),
        (("reference", 1), [0.5, 0.5, 0], r"reference\[1\]\[2\] is 0"),
        (("reward", 3, 0), float("nan"), r"reward\[3\]\[0\] is nan"),
        (("reward", 3, 0), None, r"reward\[3\]\[0\] is None"),
        (("reward",), [[0, 0]] * 4, r"reward has shape \(4, 2\).*\(4, 3\)"),
        (("reward",), [0, 0, 0, 1], r"reward\[0\] is 0; it must be a list"),
        (("initial",), [0.5, 0, 0, 0], "initial sums to 0.5"),
        (("goal",), [4], r"goal\[0\] is 4"),
        (("goal",), [False, True], "needs a true or a false for each of the 4 states"),
        (("goal",), [0, 0, 1], "looks like a mask"),
        (("goal",), [0, 0, 0, 2], "looks like a mask"),
        (("transition",), [[[1, 0]] * 3] * 4, r"transition\[s\]\[a\]\[s'\] must be \(4, 3, 4\)"),
        (("axes",), "a,s", "write the order"),
        (("horizon",), 2.5, "horizon is 2.5"),
        (("horizon",), 10**9, "from 1 to 10,000"),
        (("discount",), 1.1, "discount is 1.1"),
    ],
)
def test_faults_name_the_key_and_index(tmp_path, place, value, message):
    content = parent = document()
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "mdp.npz", **document() | {"goal": np.array([{}], object)})
    with pytest.raises(InputError, match="plain arrays"):
        registry.find(str(tmp_path / "mdp.npz"))


def test_an_oversized_policy_is_refused(tmp_path):
    read(tmp_path, document() | {"horizon": 10_000})
    with pytest.raises(InputError, match="the limit is 50,000,000"):
        Config.create({"scenario": str(tmp_path / "mdp.json"), "gaps": "1,1000"})


@pytest.mark.parametrize("goal", [[0, 0, 0, 1], [False] * 3 + [True], [[0, 0], [0, 1.0]], 3, [[3]]])
def test_a_goal_may_be_a_mask(tmp_path, goal):
    np.savez(tmp_path / "mdp.npz", **document() | {"goal": goal})
    models = read(tmp_path, document() | {"goal": goal}), registry.find(str(tmp_path / "mdp.npz"))
    assert [mdp.goal.tolist() for mdp in models] == [[3], [3]]


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_axes_in_any_order_give_the_same_model(tmp_path, order):
    mdp = finite_model.corridor()
    by_next_state = mdp.reward[..., None] * np.ones(4)
    moved = {"transition": mdp.transition, "reward": by_next_state}
    moved = {key: table.transpose(order).tolist() for key, table in moved.items()}
    content = document() | moved | {"reference": mdp.reference.T.tolist()}
    assert read(tmp_path, content).digest() == mdp.digest()


def test_what_the_shapes_cannot_settle_is_said(tmp_path, caplog):
    mdp = finite_model.random_mdp(0, states=2, actions=2, successors=2)
    content = {key: value.tolist() for key, value in mdp.to_arrays().items()}
    with pytest.raises(InputError, match="a mask or a list of states"):
        read(tmp_path, content | {"goal": [0, 1]})
    caplog.clear()
    swapped = content | {"transition": mdp.transition.swapaxes(0, 1).tolist()}
    assert read(tmp_path, swapped | {"axes": "a,s,s'"}).digest() == mdp.digest()
    assert not caplog.text
    read(tmp_path, swapped)
    assert "does not tell the order" in caplog.text
