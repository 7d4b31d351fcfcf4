import dataclasses
import itertools
import json

import numpy as np
import pytest
import scipy.sparse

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
        (("reward",), [0, 0, 1], r"reward has shape \(3,\).*\(4,\)"),
        (("reward", 2), 0, r"reward\[2\] is 0; it must be a list"),
        (("goal",), [[1, 2]], "a cell's coordinates or lists of states"),
        (("goal",), [[0, 1], [2, 3]], "a cell's coordinates or lists of states"),
        (("terminal_states",), [3], "'terminal_states' cannot be used"),
        (("action_mask",), [[True, False, True]] * 4, "'action_mask' cannot be used"),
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


def test_a_reward_may_be_given_for_each_state(tmp_path):
    content = document() | {"reward": [0, 0, 0, 1]}
    np.savez(tmp_path / "mdp.npz", **content)
    models = read(tmp_path, content), registry.find(str(tmp_path / "mdp.npz"))
    assert {mdp.digest() for mdp in models} == {finite_model.corridor().digest()}


@pytest.mark.parametrize(
    ("order", "place"),
    [((0, 1, 2), "[1][2]"), ((1, 0, 2), "[2][1]"), ((1, 2, 0), "[2][:][1]")],
)
def test_a_faulty_row_is_named_in_the_order_of_the_file(tmp_path, order, place):
    transition = finite_model.corridor().transition
    transition[1, 2] = 0
    with pytest.raises(InputError) as refusal:
        read(tmp_path, document() | {"transition": transition.transpose(order).tolist()})
    assert f"transition{place} sums to 0" in str(refusal.value)


def square():
    mdp = finite_model.random_mdp(0, states=2, actions=2, successors=2)
    mdp = dataclasses.replace(mdp, reward=np.array([[0.0, 1], [4, 2]]))
    return mdp, {key: value.tolist() for key, value in mdp.to_arrays().items()}


def test_as_many_states_as_actions_need_the_order_of_the_axes(tmp_path):
    mdp, content = square()
    with pytest.raises(InputError, match=r"transition could be \[s\]\[a\]\[s'\] or .*axes"):
        read(tmp_path, content)
    assert read(tmp_path, content | {"axes": "s,a,s'"}).digest() == mdp.digest()
    with pytest.raises(InputError, match="a mask or a list of states"):
        read(tmp_path, content | {"axes": "s,a,s'", "goal": [0, 1]})
    np.savez(tmp_path / "scenario.npz", **registry.to_arrays(mdp))
    assert registry.find(str(tmp_path / "scenario.npz")).digest() == mdp.digest()


def test_actions_first_in_the_transitions_do_not_settle_a_square_reward(tmp_path):
    mdp, content = square()
    content |= {"transition": mdp.transition.swapaxes(0, 1).tolist(), "axes": "a,s,s'"}
    with pytest.raises(InputError, match=r"reward could be \[s\]\[a\] or .*reward_axes"):
        read(tmp_path, content)
    assert read(tmp_path, content | {"reward_axes": "s,a"}).digest() == mdp.digest()
    # The sums tell the order of the reference.
    turned = {"reward": mdp.reward.T.tolist(), "reference": mdp.reference.T.tolist()}
    found = read(tmp_path, content | turned | {"reward_axes": "a,s"})
    assert found.digest() == mdp.digest()


def test_a_sparse_matrix_is_called_that(tmp_path):
    scipy.sparse.save_npz(tmp_path / "mdp.npz", scipy.sparse.csr_array(np.eye(3)))
    with pytest.raises(InputError, match="is one sparse matrix"):
        registry.find(str(tmp_path / "mdp.npz"))


def test_an_array_that_is_left_out_is_named(tmp_path, caplog):
    mdp = read(tmp_path, document() | {"positions": [0, 1, 2, 3]})
    assert mdp.digest() == finite_model.corridor().digest()
    assert "Left out: 'positions'" in caplog.text
