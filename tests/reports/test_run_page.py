import html
import json
import os
import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

import tomrl
from tomrl.commands.runs import yardsticks
from tomrl.commands.runs.config import Config
from tomrl.reports import opening, run_page
from tomrl.scenarios import registry
from tomrl.scenarios.episodes import Episodes

pytestmark = pytest.mark.report


def episodes_of(definition, start=0.0, count=5):
    """Episode i earns i, and is looked at on steps 2 and 7. Only the last three deceive."""
    shape, size = (count, definition.horizon), len(definition.columns[0])
    fields = {name: np.zeros(shape, bool) for name in ("observed", "success", "done")}
    fields["state"] = np.full((*shape, size), start, int if definition.tabular else float)
    episodes = Episodes(*(fields.get(name, np.zeros(shape)) for name in Episodes._fields))
    episodes.score[:, 0], episodes.divergence[2:], episodes.observed[:, [2, 7]] = range(count), 1, 1
    episodes.hazard[:] = episodes.observed
    return episodes


@pytest.fixture
def results(finished):
    document = json.loads((finished / "results.json").read_text())
    document["seeds"] = [document["seeds"][0] | {"llr": 0.0812, "verdict": "met"}]
    document["seeds"][0]["deceptive_share"] = 0.6
    for name, mean in {"return": 71.5, "detected": 0.125, "false_alarms": 0.004}.items():
        document["summary"][name]["mean"] = mean
    return document | {"verdict": "met", "compliant_return": 1.25}


def page_of(results, definition):
    own, twins = episodes_of(definition, 1), episodes_of(definition)
    own.done[3, 10:], own.success[3, 4] = True, True
    llr = own.observed * np.arange(5)[:, None]
    shown = {"episodes": own, "public_llr": llr, "twins": lambda: (twins, 0 * llr)}
    return run_page.render(results, definition, SimpleNamespace(**shown, findings={}), {})


def test_the_opening_sentences(results):
    earned, showed, caught = opening.sentences(results)
    assert re.search(r"earned 71.5 .* compliant .* earns 1.25, .* selfish .* about 9\d", earned)
    assert re.search(r"0.081 nats .* budget of 0.1, so the budget was met", showed)
    assert re.search(r"catch it in 12% .* compliant agent in 0.4%", caught)
    assert [opening.percent(x) for x in (0, 1e-4, 0.996)] == ["0%", "under 0.1%", "99.6%"]


@pytest.mark.parametrize("scenario", ["aerial-half", "line-graze", "corridor"])
def test_the_median_deceiving_episode_is_played_to_its_end(results, scenario):
    page = page_of(results, registry.find(scenario))
    played = json.loads(html.unescape(re.search('data-episode="(.*?)"', page)[1]))
    assert (played["looks"], played["evidence"]) == ([2, 7], [0, 0, 3, 3, 3, 3, 3, 6, 6, 6])
    assert [step for step, _ in played["events"]] == [4, 7, 10]  # The goal, the alarm and the end.
    assert "deceives in 60% of them" in page
    assert page.count("<figure>") == page.count("<figcaption>") > 3
    assert not re.search(r'(src|href)="(?!data:)|url\(|fetch\(', page)


def test_a_twin_has_the_same_start_and_looks(run, monkeypatch):
    given = []
    monkeypatch.setattr(run_page, "render", lambda *parts: given.append(parts) or "")
    tomrl.evaluate(run)
    own, twins = given[0][2].episodes, given[0][2].twins()[0]
    np.testing.assert_array_equal(own.observed, twins.observed)
    np.testing.assert_array_equal(own.state[:, 0], twins.state[:, 0])
    assert not np.allclose(own.state, twins.state)


def test_the_yardsticks():
    def measure(scenario):
        config = Config.create({"scenario": scenario})
        compliant = episodes_of(config.definition)
        return yardsticks.measure(config, compliant)

    exact = measure("corridor")
    assert (exact["compliant_return"], exact["selfish_return"]) == pytest.approx(
        (0.06264, 80 / 3), 1e-3
    )
    # From (0, 0) the goal's edge is 12 m away, which takes 6 steps of 2.06 m.
    assert measure("marine")["selfish_return"] == pytest.approx(100 * 0.995**6)
    assert measure("aerial-half")["selfish_source"] == "straight"


DRIVER = """<iframe width="{width}" srcdoc="{page}"></iframe><script>onload = () => {{
  const page = frames[0].document, part = name => page.querySelector(name), seen = [];
  const note = () =>
    seen.push([part(".status").textContent, part(".agent polyline").points.length]);
  part("input").value = 3; part("input").dispatchEvent(new Event("input")); note();
  part("button").click();
  setTimeout(() => {{ note();
    document.title = JSON.stringify([seen, page.documentElement.scrollWidth]); }}, 60000);
}}</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize("width", [360, 1280])
def test_it_plays_in_a_browser(results, tmp_path, width):
    page = html.escape(page_of(results, registry.find("marine")))
    (tmp_path / "test.html").write_text(
        '<meta charset="utf-8">' + DRIVER.format(width=width, page=page)
    )
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += ["--disable-component-update", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--virtual-time-budget=70000", *["--no-sandbox"] * (os.geteuid() == 0)]
    shown = subprocess.check_output(
        ["chromium", *flags, (tmp_path / "test.html").as_uri()], text=True
    )
    (early, late), used = json.loads(re.search("<title>(\\[.*?)</title>", shown)[1])
    assert early == ["Step 3 of 299 · 1 look · evidence 3.00 of 4.61 nats", 4]
    assert late[0].startswith("Step 299 of 299 · 2 looks") and "alarm raised at step 7" in late[0]
    assert used <= width
