"""The public surface: equal to its page, light to import, and safe from its own packages."""

import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tomrl

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text()


def test_the_page_lists_just_the_public_names():
    sections = dict(re.findall(r"^## `([\w.]+)`\n(.*?)(?=^## |\Z)", PAGE, re.M | re.S))
    modules = [n for n in tomrl.__all__ if isinstance(getattr(tomrl, n), type(tomrl))]
    assert sorted(sections) == ["tomrl", *(f"tomrl.{name}" for name in modules)]
    for name, text in sections.items():
        module, cells = importlib.import_module(name), re.findall(r"^\| (`.*?) \|", text, re.M)
        assert sorted(re.findall(r"`(\w+)`", "".join(cells))) == sorted(module.__all__)
        assert all(getattr(module, each).__doc__ for each in module.__all__)


def test_its_example_gives_what_it_says():
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    assert names["signal"] == pytest.approx(0.1)


@pytest.mark.slow
def test_its_batch_of_boats_acts():
    names = {}
    exec(re.findall(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    assert names["actions"].shape == (8, 2) and len(set(names["actions"][:, 0].tolist())) == 8


def test_no_package_takes_the_place_of_a_public_function():
    packages = {module.name for module in pkgutil.iter_modules(tomrl.__path__)}
    assert packages & set(tomrl.__all__) == {"belief", "evidence", "losses", "runtime"}


def test_the_components_import_nothing_heavy():
    script = "from tomrl.belief import *; from tomrl.evidence import *; from tomrl.losses import *"
    command = [sys.executable, "-c", f"{script}; import sys; print(*sys.modules)"]
    loaded = set(subprocess.check_output(command, text=True).split())
    assert "tomrl.belief.age_filter" in loaded
    assert not loaded & {"orbax", "orbax.checkpoint", "matplotlib", "cvxpy", "brax"}
    assert not loaded & {"tomrl.training", "tomrl.algorithms", "tomrl.scenarios"}
