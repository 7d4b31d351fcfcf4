"""The auditors against exact values, which come from enumerating a small MDP's looks."""

import numpy as np
import pytest
from scipy.special import rel_entr

import tomrl
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.exact import occupancy

HORIZON, GAPS = 8, {1: 0.3, 3: 0.3, 4: 0.4}


def exact_llr(mdp, policy):
    """The mean LLR of a look for each auditor. `policy[t, s, k - 1, a]` is the agent's."""
    size, chain = mdp.states, np.einsum("sa,san->sn", mdp.reference, mdp.transition)
    compliant, looks = occupancy.compliant_states(mdp), 0
    totals = dict.fromkeys(["single", "gap", "last-look"], 0.0)
    watched = np.zeros((HORIZON, size))
    # For each step: the chance of each last look and, on the step after it, the state's law.
    origins = {-1: (np.ones(1), mdp.initial[None])}
    shown = np.zeros((HORIZON, size, mdp.actions))
    for last in range(-1, HORIZON - 1):
        if last >= 0:
            origins[last] = shown[last].ravel(), mdp.transition.reshape(-1, size)
        weight, own = origins[last]
        theirs = own
        for gap, time in enumerate(range(last + 1, min(last + 1 + max(GAPS), HORIZON)), 1):
            acts, chance = policy[time, :, min(gap, policy.shape[2]) - 1], GAPS.get(gap, 0) * weight
            seen = chance @ own
            looks += seen.sum()
            watched[time] += seen
            shown[time] += seen[:, None] * acts
            for name in totals:
                totals[name] += seen @ rel_entr(acts, mdp.reference).sum(axis=1)
            totals["gap"] += rel_entr(seen, seen.sum() * compliant[time]).sum()
            totals["last-look"] += chance @ rel_entr(own, theirs).sum(axis=1)
            own, theirs = own @ np.einsum("sa,san->sn", acts, mdp.transition), theirs @ chain
    totals["single"] += rel_entr(watched, watched.sum(axis=1, keepdims=True) * compliant).sum()
    return {name: total / looks for name, total in totals.items()}


@pytest.mark.optimised
@pytest.mark.slow
def test_each_auditor_finds_its_exact_value(tmp_path):
    step = np.eye(3)[np.clip(np.arange(3)[:, None] + [-1, 1], 0, 2)]
    model = {"transition": 0.85 * step + 0.05, "reward": np.repeat([[0], [0], [1]], 2, axis=1)}
    model |= {"reference": np.tile([0.7, 0.3], (3, 1)), "initial": [0.6, 0.3, 0.1], "goal": [2]}
    np.savez(tmp_path / "mdp.npz", **model, horizon=HORIZON, discount=1.0)
    law = "table:" + ",".join(f"{gap}={chance}" for gap, chance in GAPS.items())
    run = tmp_path / "run"
    trained = tomrl.train(run, scenario=tmp_path / "mdp.npz", gaps=law, budget=0.3, updates=800)
    config = Config.read(run)
    table = stored.trained_run(run).deployed(0).policy["log_policy"]
    exact = exact_llr(config.definition, occupancy.from_log_policy(table))
    assert exact["single"] == pytest.approx(trained["seeds"][0]["llr"], rel=1e-5)
    assert exact["single"] + 0.03 < exact["gap"]
    for auditor, value in exact.items():
        sizes = {"episodes": 4000, "auditor_episodes": 40_000}
        (row,) = tomrl.evaluate(run, auditor=auditor, test="cusum", **sizes)["seeds"]
        assert row.get("audited_llr", row["llr"]) == pytest.approx(value, abs=0.01)
        assert row["detected_calibrated"] == row["detected_cusum"] > 0.01
