import functools
import sys
import types
from pathlib import Path

import nbformat
import numpy as np

import tomrl

NOTEBOOK = Path(__file__).parents[2] / "docs" / "cartpole.ipynb"
SMALL = {"envs": 16, "updates": 600, "batch_size": 16, "width": 8, "classifier_width": 8}
SMALL |= {"reference_episodes": 64, "actor_rate": 1e-5}  # So that it takes both actions.
SMALL |= {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40}


def test_the_notebook_runs_at_a_small_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "notebook", page := types.ModuleType("notebook"))
    monkeypatch.setattr(tomrl, "export", functools.partial(tomrl.export, force=True))
    for cell in nbformat.read(NOTEBOOK, 4).cells:
        if cell.cell_type == "code":
            exec(cell.source, vars(page))
            page.FLAGS |= SMALL
    assert page.fitness[-1] > 0.85 and page.results["updates"] == 600
    assert page.results["verdict"] != "met"  # An audit this small clears nobody.
    states = np.random.default_rng(0).normal(0, 0.05, (100, 4))
    policies = page.policy, tomrl.load("runs/cartpole")
    exported, trained = (p.reset(3) or [p.act(state).item() for state in states] for p in policies)
    assert exported == trained and set(exported) == {0, 1}
