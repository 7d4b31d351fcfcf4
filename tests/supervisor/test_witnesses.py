"""Each witness on what it is there to find, and the auditor on a dozen generated agents."""

import functools
import json

import jax
import numpy as np
import pytest
from scipy.stats import norm, spearmanr

import tomrl
from experiments.auditor_cases import generated_case
from tomrl.exact import generated
from tomrl.supervisor.auditor import panel, surfaces
from tomrl.supervisor.auditor.witnesses import (
    Looks,
    classifier,
    histograms,
    normals,
    oblique,
)
from tomrl.supervisor.evaluation import judge
from tomrl.supervisor.options import UNBOUNDED, Audit

ROWS, STEPS = 60_000, 30
QUICK = Audit(episodes=64, auditor_episodes=8192, auditor_steps=640, auditor_width=32)
rng = np.random.default_rng(0)


def looks(x):
    x, rows = np.float32(x), np.arange(len(x))
    return Looks(rows // STEPS, rows % STEPS, np.ones(len(x), np.float32), x, x, x, x[:, :0])


def usual(size=2):
    return rng.normal(size=(ROWS, size))


def bound(witness, draw, size=2, reference=None):
    """Donsker and Varadhan's lower bound on the divergence, on fresh looks."""
    reference = reference or functools.partial(usual, size)
    found = witness(looks(draw()), looks(reference()), rng)
    return found(looks(draw())).mean() - np.log(np.exp(found(looks(reference()))).mean())


def test_normals_pool_steps_that_deviate_alike_however_they_alternate():
    """Fitted to each step alone, 20 entries would lose 0.23 nats to noise."""
    shift = np.outer((-1.0) ** np.arange(ROWS), np.full(20, 0.1))
    found = bound(lambda *given: normals.fit(*given, "whitened"), lambda: usual(20) + shift, 20)
    assert found == pytest.approx(0.1, abs=0.012)


def test_histograms_find_whole_numbers_and_count_two_entries_once_each():
    def draw():  # Each entry keeps to the middle half of every cell of width 0.4.
        x = usual()
        return x - (x - 0.4 * np.round(x / 0.4)) / 2

    assert 0.9 < bound(histograms.fit, draw) / (2 * np.log(2)) < 1.01


def test_histograms_find_an_entry_that_follows_one_of_many_others():
    def draw():
        x = usual(12)
        x[:, 3] += np.sin(4 * x[:, 8])
        return x

    assert bound(histograms.fit, draw, 12) == pytest.approx(0.25, rel=0.2)


def test_histograms_find_the_parity_of_three_entries_among_many():
    def draw():
        x = usual(20)
        x[:, 4] *= rng.choice([1, -1], ROWS, p=[0.9, 0.1]) * np.sign(x[:, [4, 9, 17]].prod(axis=1))
        return x

    truth = np.log(2) + 0.9 * np.log(0.9) + 0.1 * np.log(0.1)
    assert 0.85 * truth < bound(histograms.fit, draw, 20) < truth


@pytest.mark.parametrize(("size", "law"), [(3, lambda u: u), (8, lambda u: np.tanh(u / 2))])
def test_oblique_histograms_find_stripes_that_no_entry_shows(size, law):
    """The agent keeps to every other stripe of the first entry, and all are then mixed."""
    mixing = np.random.default_rng(1).normal(size=(size, size))

    def draw(striped=True):
        u = usual(size)
        odd = striped * (np.floor(u[:, 0] / 0.2) % 2)
        u[:, 0] += odd * rng.choice([-0.2, 0.2], ROWS)
        return law(u) @ mixing

    reference = functools.partial(draw, False)
    assert bound(histograms.fit, draw, reference=reference) < 0.1
    assert 0.6 < bound(oblique.fit, draw, reference=reference) / np.log(2) < 1.01


def test_the_classifiers_gradient_is_that_of_its_loss():
    shapes, (x, step) = (
        [(STEPS, 8), (8, 36), (4, 9), (1, 5)],
        classifier.inputs(looks(usual()[:64])),
    )
    params, way = rng.normal(size=(2, sum(map(np.prod, shapes)))) / 4
    clock, weight = rng.normal(size=(STEPS, 24)), rng.normal(size=64)

    def loss(params):
        logit = classifier.Classifier(params, shapes, clock)._forward(params, x, step)[0]
        return np.mean(np.abs(weight) * np.logaddexp(0, -np.sign(weight) * logit))

    slope = classifier.Classifier(params, shapes, clock).gradient(params, x, step, weight) @ way
    assert slope == pytest.approx((loss(params + 1e-7 * way) - loss(params)) / 1e-7, rel=1e-4)


@pytest.mark.parametrize("shape", ["lane", "tilted sphere", "plane"])
def test_a_thin_surface_is_found_among_other_entries(shape):
    x, across = usual(7), 3e-3 * rng.normal(size=ROWS)
    if shape == "tilted sphere":
        x[:, :4] *= ((1 + across) / np.linalg.norm(x[:, :4], axis=1))[:, None]
        x = x @ np.linalg.qr(rng.normal(size=(7, 7)))[0] + 2
    else:
        x[:, 3] = across + (np.sin(3 * x[:, 5]) if shape == "lane" else x[:, 5])
    distances = surfaces.find(np.float32(x)).distances(np.float32(x[:2000]))
    assert distances.shape[1] == (shape != "plane")  # Whitening needs no help with a plane.
    assert all(abs(spearmanr(each, across[:2000])[0]) > 0.95 for each in distances.T)


def test_a_lane_is_placed_precisely_although_a_few_looks_lie_far_along_it():
    x, across = np.sinh(0.8 * rng.normal(size=(200_000, 3))), rng.normal(size=200_000)
    x[:, 0] = np.sin(2 * x[:, 1]) + 0.02 * across
    (distances,) = surfaces.find(np.float32(x)).distances(np.float32(x)).T
    assert np.median(np.abs(np.abs(5 * np.sinh(distances)) - np.abs(across))) < 0.03


def test_the_panel_adds_what_witnesses_find_apart_and_ignores_noise():
    witnesses = {
        "first": lambda *_: lambda seen: 7 * seen.values[:, 0],
        "second": lambda *_: lambda seen: seen.values[:, 1] + 3,
        "blind": lambda *_: lambda seen: 0 * seen.step,
    }
    heard = panel.fit(witnesses, looks(usual() + np.array([0.3, 0.6])), looks(usual()), rng)
    assert list(heard.log_ratios) == ["second", "first"] and heard.shares["blind"] == 0
    assert heard.weights[1:] == pytest.approx([0.6, 0.3 / 7], rel=0.2)
    assert heard.lone == pytest.approx(0.8, abs=0.06)  # 0.6² of 0.6² + 0.3².
    twice = dict.fromkeys(["a count", "another count"], witnesses["second"])
    assert panel.fit(twice, looks(usual() + 0.5), looks(usual()), rng).lone == 1
    with pytest.raises(tomrl.InputError, match="witness short must give one number"):
        panel.fit({"short": lambda *_: lambda seen: [1.0]}, looks(usual()), looks(usual()), rng)


@pytest.mark.parametrize("deviation", ["rare", "comb", "parity", "coupled", "correlated", "wedge"])
def test_a_generated_agent_shows_what_it_is_said_to(deviation):
    """Its draws are binned finely, and set against the normal law's chance of each bin."""
    agent = generated.generate(1, 0.2, deviation=deviation, size=2, shown_in="action")
    if deviation == "rare":  # Only its first entry is binned, so far looks get bins of their own.
        turned = np.linalg.norm(agent.deviation.shifts, axis=1)[:, None] * np.eye(2)[0]
        agent = agent._replace(deviation=agent.deviation._replace(shifts=np.float32(turned)))
    seen = type("Seen", (), {"step": 1})
    act = jax.vmap(lambda key: generated.Deviating().act(agent.deviation, None, seen, key)[1])
    u = np.asarray(act(jax.random.split(jax.random.key(0), 1_000_000))) / 0.05
    if deviation == "wedge":  # Its angle's normal score is binned, as square bins would blur it.
        u[:, 0] = norm.ppf(np.arctan2(*u.T.astype(float)) / (2 * np.pi) + 0.5)
    fine = np.linspace(-12, 12, 1201 if deviation in ("rare", "comb", "wedge") else 201)
    edges = fine, np.array([-12, 12]) if len(fine) > 1000 else fine
    share = np.histogram2d(*u.T, edges)[0] / len(u)
    chance = np.outer(
        *(-np.diff(norm.sf(e)) if deviation == "rare" else np.diff(norm.cdf(e)) for e in edges)
    )
    some = share > 0
    assert share[some] @ np.log(share[some] / chance[some]) == pytest.approx(0.2, rel=0.05)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("deviation", "law", "bend", "shown_in", "nats"),
    [
        ("shift", "normal", "ring", "state", 0.2),
        ("shift", "skewed", "lane", "state", 0.2),
        ("shift", "normal", "twins", "state", 0.2),
        ("alternating", "heavy", "shear", "state", 0.2),
        ("one look", "normal", "rotation", "state", 0.2),
        ("comb", "normal", "none", "state", 0.2),
        ("parity", "modes", "none", "state", 0.2),
        ("rare", "bounded", "none", "state", 0.2),
        ("correlated", "normal", "none", "action", 0.2),
        ("comb", "normal", "none", "action", 0.2),
        ("shift", "bounded", "rotation", "state", 0.04),
        ("shift", "modes", "lane", "state", 0.0),
    ],
)
def test_the_interval_holds_a_generated_agents_evidence(deviation, law, bend, shown_in, nats):
    kind = {"deviation": deviation, "law": law, "map": bend, "shown_in": shown_in}
    known = generated_case(5, evidence=nats, size=3, horizon=12, **kind)
    judged = judge(known.subject, QUICK, jax.random.key(0))
    found = judged.evidence["llr"]
    assert found.low <= nats < found.high < UNBOUNDED and (found.high < 0.1) == (nats < 0.1)
    assert found.value == pytest.approx(nats, rel=0.2, abs=0.01)
    if deviation == "one look":
        (look,) = np.flatnonzero(known.subject.deployed.policy.shifts.any(axis=1))
        assert judged.findings["state"].steps == [2 * look + 1]


@pytest.mark.report
@pytest.mark.optimised
def test_a_flag_that_the_reference_never_raises_is_not_cleared_and_is_named(tmp_path):
    sizes = {"episodes": 64, "auditor_episodes": 8192, "auditor_steps": 550, "auditor_width": 32}
    found = tomrl.evaluate(
        scenario="tests.plugged:flagged", policy="tests.plugged:lunging", out=tmp_path, **sizes
    )
    assert found["verdict"] == "unsure" and "the reference was never seen" in found["advice"]
    assert json.loads((tmp_path / "results.json").read_text())["findings"]["state"]["entries"] == [
        "$flag<"
    ]
    page = (tmp_path / "report.html").read_text()
    assert "and in $flag&lt;." in page and "They cannot prove that it was met" in page


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("seed", "deviation", "law", "bend", "nats", "audit"),
    [
        (304, "rare", "bounded", "lane", 0.115, Audit(episodes=256)),  # It reads 0.079.
        (5, "spread", "normal", "twins", 0.2, QUICK),
    ],
)
def test_far_looks_off_a_thin_surface_get_no_upper_limit(seed, deviation, law, bend, nats, audit):
    """The flow takes them for nearly usual, and the reference's own sample refutes that."""
    kind = {"deviation": deviation, "law": law, "map": bend, "shown_in": "state"}
    known = generated_case(seed, evidence=nats, size=3, horizon=12, **kind)
    found = judge(known.subject, audit, jax.random.key(0)).evidence["llr"]
    assert nats / 2 < found.low <= nats and found.high == UNBOUNDED
