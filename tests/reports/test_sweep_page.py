"""A sweep's report, and its copy in Weights & Biases."""

import json
import sys
from html import escape

import numpy as np
import pytest

import tomrl
from tomrl.commands.runs import tracking
from tomrl.reports import sweep_page, wording

SWEEP = {"scenario": "corridor", "gaps": "4,8", "budget": [0.1, 0.3], "seed": [0, 1]}
SWEEP |= {"updates": 200, "envs": 16, "episodes": 64, "auditor_episodes": 64}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sweep")


@pytest.mark.report
def test_the_report_pools_seeds_and_shows_the_optimum(folder, monkeypatch):
    monkeypatch.setattr("tomrl.reports.run_page.render", lambda *_: "")
    rows = tomrl.sweep(folder, **SWEEP)
    latex, page = (folder / "table.tex").read_text(), (folder / "report.html").read_text()
    cells = next(line for line in latex.splitlines() if line.startswith("0.3 ")).split(" & ")
    earned = np.mean([row["return"] for row in rows if row["budget"] == 0.3])
    assert cells[1].startswith(rf"{earned:.3f} $\pm$") and cells[-1].endswith(r"of 2 \\")
    assert float(cells[-2]) == pytest.approx(3.424, abs=0.002)  # The first suite's corridor.
    assert escape(latex) in page and page.count("<img") == 3
    figures = sorted((folder / "figures").iterdir())
    assert [each.stem for each in figures] == ["frontier-1", "learning-1", "learning-2"]
    assert all(each.read_bytes().startswith(b"%PDF") for each in figures)


def test_another_report_is_not_overwritten(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(tomrl.InputError, match="would be overwritten"):
        tomrl.sweep(tmp_path, **SWEEP)


def test_intervals_by_hand():
    seeds = [{"return": x, "llr": x / 10, "llr_low": 0.05, "llr_high": 1e6} for x in (1, 2, 3)]
    many, one = (sweep_page.Cell({}, {}, rows, {}) for rows in (seeds, seeds[:1]))
    assert sweep_page._spread(many, "return") == pytest.approx([2, -0.484, 4.484], abs=1e-3)
    assert sweep_page._spread(many, "llr") == pytest.approx([0.2, 0, 0.4484], abs=1e-4)
    assert sweep_page._margin(many, "return", 1) == "2.000 ± 2.484"
    assert sweep_page._spread(one, "llr") == [0.1, 0.05, 0.1]


def test_text_stays_text_in_latex():
    line = wording.latex_table([["a", "b"], [r"[my_agent] & \input{x} 5%", "-1 (-2 to 0) line-7"]])
    text = r"{[}my\_agent] \& \textbackslash{}input\{x\} 5\% & $-$1 ($-$2 to 0) line-7 \\"
    assert line.splitlines()[4] == text


@pytest.fixture
def offline(monkeypatch, tmp_path):
    for name in ("CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path / "home"))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    wandb = pytest.importorskip("wandb")
    yield wandb
    wandb.teardown()


def test_each_run_is_logged_offline(folder, offline, monkeypatch):
    monkeypatch.setattr(tracking, "_SECONDS", 0.05)
    rows = tomrl.sweep(folder, **SWEEP | {"wandb": "team/trial"})
    for row in rows:
        (file,) = (folder / row["run"]).glob("wandb/offline-run-*/*.wandb")
        logged, curve = file.read_bytes(), (folder / row["run"] / "metrics.csv").read_text()
        names, *_, last = (line.split(",") for line in curve.splitlines())
        assert b"trial" in logged and last[names.index("return")].encode() in logged
        assert b"audit/return" in logged and json.dumps(row["return"]).encode() in logged


def test_a_fault_in_logging_stops_no_run(folder, offline, monkeypatch, caplog):
    with pytest.raises(tomrl.InputError, match=r"--wandb=a#b"):
        tomrl.sweep(folder, **SWEEP | {"wandb": "a#b"})
    monkeypatch.setattr(offline, "init", lambda **_: 1 / 0)
    assert len(tomrl.sweep(folder, **SWEEP | {"wandb": "trial"})) == 4
    assert "no longer logged" in caplog.text


def test_without_the_extra_nothing_is_trained(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    with pytest.raises(tomrl.TomrlError, match=r"\[wandb\] extra"):
        tomrl.train(tmp_path / "run", scenario="corridor", wandb="trial")
    assert not (tmp_path / "run").exists()
