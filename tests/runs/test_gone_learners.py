import json
from pathlib import Path

from tomrl.commands.runs.config import Config
from tomrl.migrations import config

RELEASE = Path(__file__).parent / "release_408e626"


def test_a_new_default_learner_outdates_just_the_runs_that_depend_on_it(monkeypatch):
    monkeypatch.syspath_prepend(RELEASE)
    runs = {path.parent.name: Config.read(path.parent) for path in RELEASE.glob("*/config.json")}
    kept = {name for name, run in runs.items() if not run.learner_is_gone}
    assert kept >= {"cloning", "own_method", "table", "table_last_look"}
    assert not kept & {"gaussian", "gaussian_last_look", "gibbs", "unfinished", "coin_and_rule"}


def test_plain_kl_sac_carries_on_unless_it_had_a_boost(monkeypatch):
    monkeypatch.syspath_prepend(RELEASE)
    document = json.loads((RELEASE / "gail" / "config.json").read_text())
    definition = Config.read(RELEASE / "gail").definition
    assert not config.learner_is_gone(document, definition)
    document["settings"]["boost"] = 0.5
    assert config.learner_is_gone(document, definition)
