"""The worked numbers of the concept pages, against the library."""

import math
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

FOLDER = Path(__file__).parents[2] / "docs" / "concepts"
BY_HAND = {
    "1-looks-and-gaps": f"{0.2 / 0.6:.3f}",
    "2-belief": f"{0.8 / (0.8 + 0.2 * 0.5) / 4:.3f}",
    "3-evidence": format(
        sum(p * math.log(p / q) for p, q in [(0.8, 0.9), (0.2, 0.1), (0.6, 0.5), (0.4, 0.5)]), ".4f"
    ),
}


@pytest.fixture(scope="module")
def pictures():
    return runpy.run_path(str(FOLDER / "pictures.py"))


@pytest.mark.parametrize(("name", "number"), BY_HAND.items())
def test_the_snippet_prints_the_worked_number(name, number, capsys):
    page = (FOLDER / f"{name}.md").read_text()
    code, shown = re.findall("```(?:python|text)\n(.*?)```", page, re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out == shown
    assert number in shown and f"**{number}**" in page


@pytest.mark.parametrize(("q", "verdict"), [(0.65, "met"), (0.72, "unsure"), (0.8, "missed")])
def test_the_three_coins_get_the_three_verdicts(q, verdict, pictures, tmp_path):
    truth = q * math.log(q / 0.5) + (1 - q) * math.log((1 - q) / 0.5)
    row = pictures["audit_coin"](q, tmp_path)
    assert row["llr_low"] < truth < row["llr_high"] and row["verdict"] == verdict
    assert f"**{truth:.3f}**" in (FOLDER / "4-verdict.md").read_text()


@pytest.mark.parametrize("name", ["gaps", "belief", "evidence"])
def test_the_script_still_draws(name, pictures):
    figure = pictures["PICTURES"][name]()
    plt.close(figure)
    assert all(axes.has_data() for axes in figure.axes)
