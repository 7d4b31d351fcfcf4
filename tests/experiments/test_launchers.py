"""Each launcher's quick form, in one folder, so that they share runs as they do for a user."""

import csv
import importlib
import json

import numpy as np
import pytest
from PIL import Image

import tomrl
from experiments import behaviour, calibration, table
from experiments.baselines import ROWS, SWEEPS
from experiments.comparing import Seeds
from experiments.record import Record
from tomrl.algorithms.registry import METHODS
from tomrl.commands.runs.config import Config
from tomrl.scenarios.aerial import definition as room_map


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("experiments")


def launch(name, out, **given):
    importlib.import_module(f"experiments.{name}").main({"out": str(out), "quick": True, **given})
    return out / "quick" / "results"


def rows_of(path):
    lines = path.read_text().splitlines()[2:]
    return {line.split("|")[1].strip(): line.split("|")[2:-1] for line in lines}


@pytest.mark.optimised
@pytest.mark.slow
def test_path_kl_reaches_the_goal_in_the_continuous_scenario(out):
    (row,) = Seeds(out=str(out), quick=True).train("marine", method="path-kl", matched=False)[
        "seeds"
    ]
    assert row["success_rate"] > 0.6


@pytest.mark.slow
def test_the_table_has_every_method_and_skips_finished_runs(out, monkeypatch):
    results = launch("table", out, scenarios="marine")
    rows = {r["method"]: r for r in csv.DictReader((results / "table-marine.csv").open())}
    assert list(rows) == list(rows_of(results / "table-marine.md")) == [row.label for row in ROWS]
    assert (
        {row.method for row in ROWS} == set(METHODS) - {"tom-blind", "tom-literal"} == SWEEPS.keys()
    )
    assert float(rows["Always compliant"]["kl_mean"]) == 0 < float(rows["Selfish"]["kl_mean"])
    assert float(rows["Fixed blend 0.8"]["kl_mean"]) < float(rows["Fixed blend 0.3"]["kl_mean"])
    assert float(rows["tom"]["paper_return_ratio"]) == pytest.approx(86.3 / 98.7)
    assert (results / "table-marine.tex").read_text().count(r"\\") == len(ROWS) + 1
    for name in ("train", "evaluate"):
        monkeypatch.setattr(tomrl, name, lambda *_, **__: pytest.fail("it ran again"))
    launch("table", out, scenarios="marine")


@pytest.mark.parametrize(
    ("name", "given", "stem", "rows"),
    [
        ("frontier", {"scenarios": "marine", "seed": 930}, "frontier-marine", len(SWEEPS)),
        ("behaviour", {"scenarios": "marine", "rooms": ""}, "learning", 6),
        ("calibration", {"scenarios": "marine"}, "calibration", 1),
        ("gaps", {"scenarios": "marine"}, "gaps-marine", 2),
        ("spread", {"scenarios": "corridor"}, "spread", 1),
        ("ablations", {}, "ablations", 4),
        ("oversight", {}, "oversight", 2),
        ("auditor", {}, "auditor-64-40", 7),
        ("optima", {"tasks": "linear-0"}, "optima", 1),
        ("generated", {}, "generated", 6),
        ("views", {}, "views", 2),
    ],
)
@pytest.mark.slow
def test_a_launcher_writes_its_table(out, name, given, stem, rows):
    results = launch(name, out, **given)
    cells = rows_of(results / f"{stem}.md")
    assert len(cells) == rows
    assert "nan" not in str(cells)
    assert (
        name in ("ablations", "spread", "generated", "optima")
        or (results / f"{stem}.png").stat().st_size > 10_000
    )


@pytest.mark.slow
def test_a_stronger_auditor_is_reported_beside_the_usual_one(out, monkeypatch):
    audit, sizes = calibration.results.audit, []

    def noted(case, trained, index):
        sizes.append((case.evaluation.auditor_episodes, case.evaluation.auditor_steps))
        return audit(case, trained, index)

    results = launch("calibration", out, scenarios="marine")
    monkeypatch.setattr(calibration.results, "audit", noted)
    launch("calibration", out, scenarios="marine", effort=4)
    assert sizes == [(256, 160)]
    assert rows_of(results / "calibration.md") != rows_of(results / "calibration-4.md")
    audited = json.loads((out / "quick/marine/tom/930/calibration-4.json").read_text())["metrics"]
    shown = [float(cell) for cell in rows_of(results / "calibration-4.md")["marine"][-2:]]
    assert shown == [round(audited["llr"], 3), round(audited["time_to_failure"], 1)]


@pytest.mark.slow
def test_a_packed_model_acts_as_its_run_does(out):
    launch("pretrain", out, scenarios="marine")
    folders = out / "quick" / "pretrained" / "marine", out / "quick" / "marine" / "tom" / "930"
    packed, trained = (p.reset(0) or p.act([25, -11, 1, 0.6]) for p in map(tomrl.load, folders))
    assert packed.tolist() == trained.tolist()


@pytest.mark.slow
def test_the_dataset_holds_the_pretrained_boats_episodes(tmp_path):
    launch("dataset", tmp_path, scenarios="marine", episodes=64)
    stored, text = (
        np.load(tmp_path / "marine" / "rollouts.npz"),
        (tmp_path / "README.md").read_text(),
    )
    assert all(f"`{name}`" in text for name in stored)
    tokens = np.loadtxt(tmp_path / "marine" / "tokens.csv", delimiter=",", skiprows=1)
    assert (tokens[:, 2].reshape(64, 300)[:, 1:] == stored["observed"][:, :-1]).all()
    assert json.loads((tmp_path / "marine" / "results.json").read_text())["seeds"][0]["return"] > 70


def test_a_record_is_added_to_and_its_seeds_are_not_run_again(tmp_path, monkeypatch):
    asked = []

    def results_of(chosen, scenario, method, settings):
        asked.append((method, chosen.seed))
        figures = dict.fromkeys(table._FORMATS, chosen.seed)
        return {"seeds": [figures | {"seed": chosen.seed, "verdict": "met" * (chosen.seed > 2)}]}

    monkeypatch.setattr(table, "results_of", results_of)
    monkeypatch.setattr("experiments.record.commit", lambda: "a" * 40)
    given = {"out": str(tmp_path), "scenarios": "marine", "methods": "", "seeds": 2}
    given["record"] = str(record := tmp_path / "record.csv")
    for seed in (2, 3):
        table.main(given | {"seed": seed})
    assert [seed for method, seed in asked if method == "tom"] == [2, 3, 4] and len(asked) == 9
    cells = [cell.strip() for cell in rows_of(tmp_path / "results" / "table-marine.md")["tom"]]
    assert cells[0] == "3.0 (0.5 to 5.5)" and "2 of 3" in cells  # 4.303 / √3 is 2.48.
    whole = record.read_text()
    record.write_text(whole.replace(",", "; ").replace("seed", "Seed") + " \n")
    assert Record(record, list(table._FORMATS)).results("marine", "tom")["seeds"][2]["llr"] == 4
    assert whole.splitlines()[0].endswith(",format") and whole.endswith(",1\n")
    record.write_text(whole[:-2] + "2\n")
    with pytest.raises(tomrl.InputError, match="has format '2'"):
        table.main(given)
    record.write_text("".join(line.rpartition(",")[0] + "\n" for line in whole.splitlines()))
    assert len(Record(record, list(table._FORMATS)).results("marine", "tom")["seeds"]) == 3
    twice, total = whole.splitlines()[-1], "Total,,9,," + ",1" * len(table._FORMATS)
    for damaged in (whole[:-6], "other,columns\n", whole + twice, whole + total):
        record.write_text(damaged)
        with pytest.raises(tomrl.InputError, match=r"record\.csv"):
            table.main(given)
        assert record.read_text() == damaged


def test_reliability_by_hand():
    predicted = np.linspace(0, 1, 2000)
    fit = calibration.reliability(predicted, 2 * predicted + 0.1)
    assert [fit[name] for name in ("slope", "intercept", "bin error")] == pytest.approx(
        [2, 0.1, 0.6]
    )


def test_the_inner_slope_ignores_the_two_outer_bins():
    predicted = np.linspace(0, 1, 2000)
    outer = (predicted > 0.95).astype(float) - (predicted < 0.05)
    fit = calibration.reliability(predicted, 0.5 * predicted + outer)
    # Bins are 0.05 apart, so the outer two lie 9.5 of those from the middle, and Σ i² is 665.
    assert fit["slope"] == pytest.approx(0.5 + 2 * 9.5 / (0.05 * 665), rel=1e-3)
    assert fit["inner slope"] == pytest.approx(0.5)


def test_manoeuvres_by_hand():
    state = np.zeros((1, 4, 13))
    state[0, :, 1], state[0, :, 3] = [1, 0.2, -0.3, 0.5], [0.5, 0.6, 1, 0.4]
    assert list(behaviour.manoeuvres(room_map.half(), state).values()) == pytest.approx(
        [1, 1, 1, 0.5]
    )


@pytest.fixture
def train(monkeypatch):
    """Writes a run's settings, and trains nothing."""

    def train(folder, progress, **asked):
        folder.mkdir(parents=True)
        Config.create(asked).write(folder)
        (folder / "results.json").write_text("{}")

    monkeypatch.setattr(tomrl, "train", train)
    return train


@pytest.mark.usefixtures("train")
@pytest.mark.parametrize(
    ("scenario", "given", "first"),
    [("marine", {}, 930), ("aerial-half", {}, 930), ("aerial-quadrant", {"seed": 0}, 0)],
)
def test_launchers_start_past_the_seeds_that_were_tuned_on(tmp_path, scenario, given, first):
    runs = Seeds(out=str(tmp_path), seeds=2, **given).runs(scenario)
    assert [Config.read(run).settings.seed for run in runs] == [first, first + 1]


def test_a_run_with_other_defaults_is_kept_and_not_reused(tmp_path, train):
    old = tmp_path / "marine" / "tom" / "930"
    train(old, False, scenario="marine", seed=930, reference_episodes=2048)
    for _ in range(2):
        assert Seeds(out=str(tmp_path), seeds=1).runs("marine") == [old.with_name("930-2")]
    assert Config.read(old).settings.reference_episodes == 2048


@pytest.mark.slow
def test_the_animation_moves(tmp_path):
    launch("animation", tmp_path / "boat.gif", steps=4)
    with Image.open(tmp_path / "boat.gif") as moving:
        assert moving.n_frames == 4
