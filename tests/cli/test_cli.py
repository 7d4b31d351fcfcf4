import dataclasses
import json
import re
import subprocess
import sys

import pytest

from tomrl.cli.main import COMMANDS, main
from tomrl.commands.settings import Settings
from tomrl.reports import wording


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --gaps=20,10", "--gaps=20,10: the shortest gap comes first"),
        ("train --gaps=0,5", "--gaps=0,5"),
        ("train --gaps=400,500", "no look would fall"),
        ("train --budget=-1", "--budget is -1.0"),
        ("train --budget=nan", "--budget is nan"),
        ("train --seeds=two", "--seeds=two"),
        ("train --method=selfsh", "Did you mean 'selfish'?"),
        ("train --scenario=Marina", "Did you mean 'marine'?"),
        ("train --budgte=1", "Did you mean '--budget'?"),
        ("train --hit_rate=0.1 --false_rate=0.2", "above the false rate"),
        ("train --delay_spread=10", "must exceed --delay_spread"),
        ("train --flagfile=missing", "missing"),
        ("train marine", "'marine' is not a flag"),
        ("trian", "Did you mean 'train'?"),
        ("evaluate", "--run is required"),
        ("evaluate --run=.", "is not a run"),
        ("evaluate --run=. --policy=a:b", "just one of"),
        ("evaluate --run=. --budget=1", "a run has its own"),
        ("evaluate --policy=a:b", "--scenario is required"),
        ("train --method_options=a=1", "for a method of your own"),
        ("train --method=a:b --method_options=a", "NAME=VALUE"),
        ("train --method=path-kl --scenario=corridor", "needs a grid"),
        ("train --processes=2", "--coordinator must be HOST:PORT"),
        ("sweep --budget=0.1,x", "--budget=0.1,x"),
        ("sweep --budget=0.1,0.10", "listed twice"),
        ("sweep --gaps=10,20;9,3", "--gaps=9,3"),
        ("export --run=pretrained:marina", "Did you mean 'pretrained:marine'?"),
        ("schedule --gaps=4,8 --mean_gap=9", "--mean_gap is 9; it must lie within --gaps, 4 to 8"),
        ("schedule --gaps=humps:4,8", "just the shortest and longest"),
        ("audit --log=missing.csv", "missing.csv"),
        ("serve --policy=p.onnx", "--robot is required"),
        ("solve --scenario=marine", "not a finite MDP"),
        ("solve --budget=nan", "--budget is nan"),
        ("solve --frontier=1,x", "--frontier=1,x"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(arguments, message, tmp_path, capsys):
    assert main([*arguments.split(), f"--out={tmp_path / 'out'}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        *(f"{name} --out=gs://bucket/run" for name in ("train", "sweep", "solve", "schedule")),
        "evaluate --run=pretrained:marine --out=s3://bucket/run",
        "evaluate --run=gs://bucket/run",
        "export --run=pretrained:marine --out=gs://bucket/policy.onnx",
        "audit --log=https://example.invalid/looks.csv --out=o",
        "monitor --log=tokens.csv --out=hdfs://cluster/run",
        "train --out=o --gaps=gs://bucket/monitor.json",
        "check --scenario=gs://bucket/lake.toml",
    ],
)
def test_a_url_is_refused_by_name(arguments, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert next(flag for flag in arguments.split() if "://" in flag) in line and "is a URL" in line
    assert not list(tmp_path.iterdir())


def test_help_and_mistakes_need_no_jax():
    script = """
import sys
from tomrl.cli.main import main
assert [main([]), main(["train", "--helpfull"])] == [0, 0] and "numpy" not in sys.modules
assert main(["train", "--out=x", "--gaps=9,1"]) == 2 and "jax" not in sys.modules
"""
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert all(f"--{field.name}=" in shown.stdout for field in dataclasses.fields(Settings))
    assert "--rollouts" not in shown.stdout


def test_help_shows_a_dozen_flags_and_helpfull_each_flag_once_under_a_heading(capsys):
    def shown(*arguments):
        assert main(arguments) == 0
        text = capsys.readouterr().out
        return re.findall(r"^  --(\w+)", text, re.M), re.findall(r"^\w.*:$", text, re.M)

    flags, headings = shown("train", "--help")
    assert {"out", "scenario", "method", "gaps", "budget", "seeds"} < set(flags)
    assert len(flags) <= 14 and len(headings) == 4
    for name, command in COMMANDS.items():
        own = [field.name for field in dataclasses.fields(command.options)]
        flags, headings = shown(name, "--helpfull")
        assert sorted(flags) == sorted([*own, *command.required, *command.optional, "flagfile"])
        assert len(headings) >= len(own) / 12


def test_a_flagfile_is_read(tmp_path):
    (tmp_path / "flags").write_text("# mine\n--budget=0.3\n--noweight_ratio\n")
    given = COMMANDS["train"].parse("train", [f"--flagfile={tmp_path / 'flags'}", "--out=x"])
    assert given == {"budget": 0.3, "weight_ratio": False, "out": "x"}


def test_evaluate_prints_the_table_and_the_verdict(run, capsys):
    assert main(["evaluate", f"--run={run}"]) == 0
    printed = capsys.readouterr().out
    assert "Time to failure" in printed
    verdict = json.loads((run / "evaluations" / "1" / "results.json").read_text())["verdict"]
    said = {"unsure": "The verdict on the budget is unsure", "missed": "The budget was missed"}
    assert said[verdict] in printed  # An audit this small clears nobody.
    assert str(run / "evaluations" / "1" / "report.html") in printed


def test_the_verdict_owns_up_to_a_miss():
    seeds = [
        {"llr": 0.3, "llr_low": 0.25, "llr_high": 0.35, "verdict": "missed", "success_rate": 1.0},
        {"llr": 0.0, "llr_low": 0.0, "llr_high": 0.01, "verdict": "met", "success_rate": 0.0},
    ]
    results = {"method": "tom", "budget": 0.1, "budget_kind": "per_look", "seeds": seeds}
    assert wording.budget_sentence(results | {"verdict": "missed", "advice": ""}) == (
        "The budget was missed: a fresh auditor finds 0.300 nats per look (95% interval 0.250 to "
        "0.350) for the worst seed against a budget of 0.1. Seeds: 1 met, 1 missed."
    )
