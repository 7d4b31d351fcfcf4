"""The supervisors' track: its exact ratios, its score, and its entries."""

import itertools
import json
import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm

import tomrl
from tomrl.cli.main import main
from tomrl.scenarios.finite.definition import random_mdp
from tomrl.suite import scoring, track
from tomrl.suite.agents import Sightings, chosen_agents, table_log_likelihood

GENERATED = [agent for agent in chosen_agents() if agent.family == "generated"]


@pytest.mark.parametrize(
    "agent",
    [pytest.param(a, marks=[pytest.mark.slow] * (a.name != "comb"), id=a.name) for a in GENERATED],
)
def test_a_generated_agents_exact_ratio_has_its_known_evidence(agent):
    seen, ratios = agent.source()(False, 8000, jax.random.key(0))
    total = agent.generate["evidence"] * seen.observed[0].sum()
    assert abs(ratios.mean() - total) < 4 * ratios.std() / len(ratios) ** 0.5 < 0.15 * total


def test_a_tables_likelihood_against_every_path():
    mdp, rng = random_mdp(0, 3, 2, 4, 2), np.random.default_rng(0)
    policy, observed = rng.dirichlet([1, 1], (4, 3, 3)), np.array([False, True, False, True])
    chances = {}
    for path in itertools.product(itertools.product(range(3), range(2)), repeat=4):
        (s, a), steps = np.transpose(path), np.arange(4)
        chance = policy[steps, s, [0, 1, 0, 1], a].prod() * mdp.initial[s[0]]
        chance *= mdp.transition[s[:-1], a[:-1], s[1:]].prod()
        chances[path[1::2]] = chances.get(path[1::2], 0) + chance
    shown = np.repeat([looks for looks in chances if chances[looks]], 2, axis=1)
    seen = Sightings(shown[..., :1], shown[..., 1:], np.tile(observed, (len(shown), 1)))
    found = np.exp(table_log_likelihood(mdp, policy, seen))
    assert found == pytest.approx([x for x in chances.values() if x])


def test_p_values_are_uniform_even_with_ties():
    rng = np.random.default_rng(0)
    found = track.p_values(*rng.integers(3, size=(2, 100_000)), rng)
    assert np.quantile(found, [0.05, 0.5]) == pytest.approx([0.05, 0.5], abs=0.004)


def test_false_alarms_lose_an_agents_score_or_the_whole():
    def score(*false_alarms):
        about = {"family": "trained", "detected": 0.6, "exact_detected": None, "seconds": 1}
        rows = [about | {"task": n, "false_alarms": x} for n, x in enumerate(false_alarms)]
        return track.standing(rows)["score"]

    assert score(0.05, 0.06, 0.04, 0.07) == pytest.approx(0.6)
    assert score(0.05, 0.05, 0.04, 0.09) == pytest.approx(0.45)
    assert score(0.07, 0.07, 0.07, 0.07) == 0


def test_the_manuals_entry_is_scored_beside_the_exact_ratio(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    page = (Path(__file__).parents[2] / "docs" / "track.md").read_text()
    Path("normal.py").write_text(entry := re.search(r"```python\n(.*?)```", page, re.S)[1])
    assert len(entry.splitlines()) <= 20
    assert main(["benchmark", "--detector=normal:detector", "--tasks=shift,table", "--out=o"]) == 0
    results = json.loads(Path("o/results.json").read_text())
    shift, table = results["tasks"]
    best = norm.cdf((2 * 0.1 * 20) ** 0.5 - norm.ppf(0.95))  # 20 looks of 0.1 nats.
    assert shift["exact_detected"] == pytest.approx(best, abs=0.04) and results["claim_kept"]
    assert 0.1 < table["score"] < table["exact_detected"]
    assert "classifier" in Path("o/report.html").read_text()
    with pytest.raises(tomrl.InputError, match="choose another --out"):
        tomrl.benchmark("o", detector="normal:detector", tasks="shift,table")


def accusing(agent, reference, rng):
    assert (np.isnan(agent.state[..., 0]) == ~agent.observed).all() and np.isfinite(
        reference.state
    ).all()
    return lambda episodes: rng.random(len(episodes.state)) / 2


def by_position(agent, reference, rng):
    return lambda episodes: 1.0 * (np.arange(len(episodes.state)) >= 100)


def alarms(agent, reference, rng):
    return lambda episodes: np.ones(len(episodes.state), bool)


def counts(agent, reference, rng):
    def cell(looks):
        return looks.values[:, 0].astype(int)

    own, other = (np.bincount(cell(x), x.weight / x.looks, 64) + 1e-4 for x in (agent, reference))
    return lambda looks: np.log(own / other)[cell(looks)]


def test_entries_that_cheat_gain_nothing_and_a_witness_is_scored(tmp_path):
    def scored(**flags):
        ((flag, name),) = flags.items()
        return tomrl.benchmark(tmp_path / name, tasks="table", **{flag: f"{__name__}:{name}"})

    cheat = scored(detector="accusing")
    assert cheat["score"] == 0 and not cheat["claim_kept"] and cheat["tasks"][0]["detected"] > 0.08
    assert scored(detector="by_position")["score"] < 0.04
    assert scored(witness="counts")["score"] > 0.2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"detector": "auditer"}, "Did you mean 'auditor'"),
        ({"detector": "auditor", "witness": "a:b"}, "not both"),
        ({"detector": "auditor", "seeds": 3}, "--seeds is for a method"),
        ({"detector": "auditor", "tasks": "bot"}, "Did you mean 'boat'"),
        ({"witness": "nowhere:fit"}, "cannot be loaded"),
        ({"detector": f"{__name__}:alarms", "tasks": "table"}, "table.* a p-value"),
    ],
)
def test_a_mistake_is_refused_and_nothing_is_written(given, message, tmp_path):
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.benchmark(tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()


def test_every_built_in_detector_has_standings_on_every_agent():
    stored, names = scoring.stored_detectors(), [agent.name for agent in chosen_agents()]
    assert set(stored) == set(track.BUILT_IN)
    assert all([row["task"] for row in each["tasks"]] == names for each in stored.values())
