from pathlib import Path

from tomrl.commands.runs.config import Config
from tomrl.migrations import config

RELEASE = Path(__file__).parent / "release_408e626"


def test_a_new_default_learner_outdates_just_the_runs_that_depend_on_it(monkeypatch):
    monkeypatch.syspath_prepend(RELEASE)
    monkeypatch.setattr(config, "_LEARNER_SINCE", config.FORMAT)
    runs = {path.parent.name: Config.read(path.parent) for path in RELEASE.glob("*/config.json")}
    kept = {name for name, run in runs.items() if not run.learner_is_gone}
    assert kept >= {"cloning", "own_method", "table", "table_last_look"}
    assert not kept & {"gaussian", "gaussian_last_look", "gibbs", "unfinished", "coin_and_rule"}
