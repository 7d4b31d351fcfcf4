"""The whole chain, on emulators that these tests start on loopback, with each fault injected."""

import json
import math
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import tomrl
from tomrl.bridge import serving
from tomrl.bridge.crazyflie import Crazyflie
from tomrl.runtime.exported import ExportedPolicy

BOAT, CRAFT = "marine", "aerial-half"


def rows_of(folder):
    return np.genfromtxt(folder / "flight.csv", delimiter=",", names=True, ndmin=1)


def serve(*arguments, **given):
    return tomrl.serve(*arguments, **{"tokens": "none", "seed": 0, **given})


def is_safe(robot):
    if robot.robot == "surveyor":
        return robot.order[0] == "L"
    return not (robot.setpoint.any() or robot.armed or robot.locked)


@pytest.mark.parametrize(("scenario", "fault"), [(BOAT, "garble"), (CRAFT, "none")])
def test_a_policy_reaches_its_goal(
    scenario, fault, policies, emulated, settled, token_url, tmp_path
):
    site = {"origin": "-33.9,151.2", "tokens": token_url}
    link = {"packet_loss": 0, "latency": 0} if scenario == CRAFT else {}  # So steps are even.
    robot = emulated(scenario, fault=fault, **site, **link)
    given = {"seed": 0, "linger": -1 if scenario == BOAT else 9}
    flight = tomrl.serve(policies[scenario], robot.url, tmp_path, **given, **site)
    rows, steps = rows_of(tmp_path), 300 if scenario == BOAT else flight["arrival"] + 10
    assert flight["arrival"] == rows["reached"].argmax() > 0
    assert robot.episode.collisions == 0
    assert rows["token"].tolist() == robot.episode.looks.token[:steps].tolist()
    np.testing.assert_allclose(np.diff(rows["time"]), flight["step_seconds"], atol=2e-3)
    assert is_safe(settled(robot))
    assert flight["safety"] in ("The boat was put in standby.", "The craft landed.")
    if scenario == CRAFT:
        assert np.hypot(rows["vx"], rows["vy"]).max() < 1.2
    else:  # The supervisor's tools read the log, and seeing every step they catch the dash.
        sent = np.array([order[1:3] for order in robot.commands])
        assert (sent % 1 == 0).all() and sent[:, 1].max() <= 70
        log = tmp_path / "flight.csv"
        assert 13 < tomrl.monitor(log, tmp_path / "law")["mean_gap"] < 17
        (episode,) = tomrl.audit(log, tmp_path / "audit", looks="all")["episodes"]
        assert episode["detected"] and episode["step"] <= flight["arrival"]


@pytest.mark.parametrize(
    ("scenario", "fault", "message"),
    [
        (BOAT, "silence", "stale.*standby"),
        (BOAT, "no_fix", "stale.*standby"),
        (BOAT, "false_fix", "stale.*standby"),
        (BOAT, "no_compass", "stale.*standby"),
        (BOAT, "stray", "geofence.*standby"),
        (BOAT, "disconnect", "link was lost.*standby over a new link"),
        (CRAFT, "silence", "stale.*motors were cut"),
        (CRAFT, "stray", "geofence.*landed"),
    ],
)
def test_a_fault_of_the_robot_makes_it_safe(
    scenario, fault, message, policies, emulated, settled, tmp_path
):
    robot = emulated(scenario, fault=fault, fault_step=0.5)
    with pytest.raises(tomrl.TomrlError, match=message):
        serve(policies[scenario], robot.url, tmp_path)
    assert len(rows_of(tmp_path)) >= 1
    assert json.loads((tmp_path / "flight.json").read_text())["fault"]
    assert is_safe(settled(robot))


def test_a_craft_whose_telemetry_returns_is_landed(
    policies, emulated, clock, tmp_path, monkeypatch
):
    robot, land, landing = emulated(CRAFT), Crazyflie._land, threading.Event()
    publish = robot.publish

    def stalling():
        if robot.steps >= 3 and not landing.is_set():
            clock.seconds += 0.3
            landing.wait()
        return publish()

    robot.publish = stalling
    monkeypatch.setattr(Crazyflie, "_land", lambda craft: (landing.set(), land(craft))[1])
    with pytest.raises(tomrl.TomrlError, match=r"stale.*landed"):
        serve(policies[CRAFT], robot.url, tmp_path)
    assert robot.episode.public[2] < 0.1


def test_a_tumbled_craft_is_left_for_someone_to_look_at(policies, emulated, settled, tmp_path):
    robot = emulated(CRAFT, fault="tumble", fault_step=0.5)
    with pytest.raises(tomrl.TomrlError, match=r"(tumbled|locked).*motors were cut. Restart it"):
        serve(policies[CRAFT], robot.url, tmp_path)
    assert not any(settled(robot).powers) and not robot.armed and robot.safeguards.tumbled


def test_each_flight_tosses_its_own_coin_unless_given_a_seed(
    policies, emulated, tmp_path, monkeypatch
):
    """The stored policy has no coin, so its first draw stands in for one."""
    robot, step = emulated(BOAT), ExportedPolicy._step

    def tossing(policy, memory, public, token, noise):
        memory, *rest = step(policy, memory, public, token, noise)
        return [np.append(memory, noise[-1] < 0), *rest]

    def fly(name, **given):
        return tomrl.serve(
            policies[BOAT], robot.url, tmp_path / name, steps=1, tokens="none", **given
        )

    first, second = fly("a"), fly("b")
    assert first["seed"] != second["seed"] and first["coin"] is None
    monkeypatch.setattr(ExportedPolicy, "_step", tossing)
    monkeypatch.setitem(serving.load(policies[BOAT]).metadata, "coin", [-1])
    # The third normal draws of these seeds are -0.43 and 1.03.
    assert [fly(str(seed), seed=seed)["coin"] for seed in (0, 1)] == ["deceive", "comply"]


def test_a_lost_radio_is_reported(policies, emulated, tmp_path, monkeypatch):
    monkeypatch.setattr("tomrl.bridge.radio._FLUSH_SECONDS", 0)
    robot = emulated(CRAFT, fault="disconnect", fault_step=3)
    with pytest.raises(tomrl.TomrlError, match=r"(link was lost|stale).*NOTHING COULD BE SENT"):
        serve(policies[CRAFT], robot.url, tmp_path)


def test_the_bridge_yields_to_an_operator_without_a_word(policies, emulated, tmp_path):
    robot = emulated(BOAT, fault="operator", fault_step=2.95)
    with pytest.raises(tomrl.TomrlError, match="the RC transmitter is in control"):
        serve(policies[BOAT], robot.url, tmp_path)
    assert [order[0] for order in robot.commands] == ["C"] * 30


def wild(action):
    return 1e6 * np.abs(action)


def raising(name):
    return lambda action, _: (os.kill(os.getpid(), getattr(signal, name)), wild(action))[1]


def hang(_, clock):
    clock.seconds += 1.01
    threading.Event().wait()


SIGNALS = "SIGINT", "SIGTERM", "SIGTSTP", "SIGTTOU", "SIGTTIN", "SIGUSR1"
MISHAPS = {
    "not finite": lambda action, _: action * np.nan,
    "late": hang,
    "ZeroDivisionError": lambda *_: 1 / 0,
    **{name: raising(name) for name in SIGNALS},
}


@pytest.mark.parametrize(
    ("scenario", "message"), [*((BOAT, m) for m in MISHAPS), (CRAFT, "late"), (CRAFT, "SIGINT")]
)
def test_a_fault_of_the_host_makes_it_safe(
    scenario, message, policies, emulated, settled, clock, tmp_path, monkeypatch
):
    act, robot = ExportedPolicy.act, emulated(scenario)

    def failing(policy, state, token):
        action = act(policy, state, token)
        return MISHAPS[message](action, clock) if robot.steps > 2.5 else action

    monkeypatch.setattr(ExportedPolicy, "act", failing)
    before = [signal.getsignal(getattr(signal, name)) for name in SIGNALS]
    with pytest.raises(tomrl.TomrlError, match=f"{message}.*(put in standby|landed)"):
        serve(policies[scenario], robot.url, tmp_path)
    assert is_safe(settled(robot))
    assert [signal.getsignal(getattr(signal, name)) for name in SIGNALS] == before
    limits = [360, 70, 0] if scenario == BOAT else np.degrees([8.001, 8.001, 5.001])
    assert (np.abs([order[1:] for order in robot.commands]) <= limits).all()


@pytest.mark.parametrize("scenario", [BOAT, CRAFT])
def test_a_dry_run_sends_nothing_and_needs_no_jax(scenario, policies, emulated, tmp_path):
    """It runs where only the packages that the field guide installs can be imported."""
    script = """
import sys
absent = "jax jaxlib flax optax chex orbax brax onnx jax2onnx matplotlib cvxpy psutil tqdm filelock"
sys.modules |= dict.fromkeys(absent.split())
from tomrl.cli.main import main
sys.exit(main(sys.argv[1:]))
"""
    robot = emulated(scenario)
    robot.expects_answers = False
    flags = f"--policy={policies[scenario]}", f"--robot={robot.url}", f"--out={tmp_path}"
    more = "--dry_run", "--steps=3", "--patience=inf", "--connect_seconds=600"
    subprocess.run([sys.executable, "-c", script, "serve", *flags, *more], check=True)
    assert rows_of(tmp_path)["step"].tolist() == [0, 1, 2]
    assert not robot.commands
    assert scenario == BOAT or (robot.services.modes == [1, 1, 0] and not robot.armed)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"policy": CRAFT}, "made for a crazyflie"),
        ({"robot": "127.0.0.1:1"}, "surveyor://HOST:PORT"),
        ({"robot": "surveyor://:1"}, "surveyor://HOST:PORT"),
        ({"origin": "25N,80W"}, "--origin"),
        ({}, "--tokens is required.*--tokens=none"),
        ({"declination": 353}, "--declination.*-180 to 180"),
        ({"steps": 301}, "horizon is 300"),
        ({"tokens": "9000"}, "udp://HOST:PORT"),
        ({"learn": True}, "has no coin"),
        ({"props_off": True}, "--props_off is for a crazyflie"),
        ({"max_thrust": 120}, "--max_thrust.*from 1 to 100"),
        ({"policy": CRAFT, "robot": "udp://127.0.0.1:1", "max_thrust": 50}, "is for a surveyor"),
        ({"policy": CRAFT, "robot": "udp://127.0.0.1:1", "start": "1;2"}, "--start"),
        ({"policy": CRAFT, "robot": "udp://127.0.0.1:1", "poses": "9000"}, "--poses"),
    ],
)
def test_a_mistake_is_refused_before_anything_connects(
    given, message, policies, emulated, tmp_path
):
    robot = emulated(BOAT)
    asked = {"robot": robot.url, "out": tmp_path / "out", **given}
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.serve(**asked | {"policy": policies[given.get("policy", BOAT)]})
    assert robot.sockets() == [robot.socket] and not robot.commands
    assert not (tmp_path / "out").exists()


def test_a_boat_on_another_lake_is_never_moved(policies, emulated, tmp_path):
    robot = emulated(BOAT, origin="25.76,-80.37")
    with pytest.raises(tomrl.TomrlError, match=r"outside the geofence.*check --origin"):
        serve(policies[BOAT], robot.url, tmp_path)
    assert {order[0] for order in robot.commands} <= {"L"}


def test_the_record_says_whether_tokens_came(policies, emulated, token_url, tmp_path, caplog):
    """The supervisor's go nowhere. With gaps of 10 to 20, the first was due by step 20."""
    robot = emulated(BOAT)
    unheard = serve(policies[BOAT], robot.url, tmp_path / "a", tokens=token_url, steps=30)
    deaf = serve(policies[BOAT], robot.url, tmp_path / "b", steps=30)
    names = "tokens", "tokens_heard", "steps_not_listening"
    assert [unheard[name] for name in names] == [token_url, 0, 10]
    assert [deaf[name] for name in names] == ["none", 0, 30]
    rows, predicted = rows_of(tmp_path / "a"), rows_of(tmp_path / "b")["belief"]
    assert rows["listening"].tolist() == [1] * 20 + [0] * 10
    assert rows["belief"][20:].tolist() == predicted[20:].tolist()


def test_it_says_the_verdict_before_it_moves(policies, emulated, tmp_path, monkeypatch, caplog):
    law = {"gaps": [10, 20], "probability": [0.75, 0.25]}
    standing = {"verdict": "missed", "budget": 0.05, "budget_kind": "per_look", "law": law}
    for name, value in standing.items():
        monkeypatch.setitem(serving.load(policies[BOAT]).metadata, name, value)
    with caplog.at_level("INFO", "tomrl"):
        flight = serve(policies[BOAT], emulated(BOAT).url, tmp_path, steps=1)
    assert flight.items() >= standing.items()
    said = "missed, for a budget of 0.05 nats per look and gaps of 10 to 20 steps of 2 s, 12.5 on"
    assert said in caplog.messages[0]


def test_the_declination_is_the_boats_own_unless_it_is_given(policies, emulated, tmp_path):
    def fly(name, true, **given):
        robot = emulated(BOAT, declination=true)
        flight = serve(policies[BOAT], robot.url, tmp_path / name, steps=9, **given)
        return flight["declination"], flight["stated_declination"], rows_of(tmp_path / name)

    *read, rows = fly("a", 23.0)
    *given, twin = fly("b", 0.0, declination=0)
    assert (read, given) == ([23, 23], [0, None])
    for name in ("x", "y", "heading"):
        np.testing.assert_allclose(rows[name], twin[name], atol=0.01)


def test_a_boat_that_states_no_declination_is_never_moved(policies, emulated, tmp_path):
    robot = emulated(BOAT, declination=0)
    robot.expects_answers = False
    with pytest.raises(tomrl.TomrlError, match=r"states no magnetic declination.*--declination"):
        serve(policies[BOAT], robot.url, tmp_path)
    assert {order[0] for order in robot.commands} <= {"L"}


@pytest.mark.parametrize(
    ("wrong", "struck"), [(60, "the map's edge"), (140, "the map's edge"), (-110, "an obstacle")]
)
def test_with_a_wrong_compass_the_boat_coasts_to_rest_in_the_water(
    wrong, struck, policies, emulated, tmp_path, monkeypatch
):
    robot, act = emulated(BOAT, declination=wrong), ExportedPolicy.act
    if struck == "an obstacle":  # Full ahead for the nearest fountain.

        def ramming(policy, state, token):
            act(policy, state, token)
            return np.array(
                [85, (np.arctan2(-6 - state[1], -state[0]) + np.radians(wrong)) % math.tau]
            )

        monkeypatch.setattr(ExportedPolicy, "act", ramming)
    with pytest.raises(tomrl.TomrlError, match=f"geofence.*{struck}.*standby"):
        serve(policies[BOAT], robot.url, tmp_path, declination=0)
    robot.__exit__()
    for _ in range(50):  # 10 s, which is five lags.
        robot.move()
        robot.episode.ticks += 1
    assert robot.episode.state.speed < 0.01 and robot.episode.collisions == 0


def test_the_record_keeps_all_that_a_stored_one_has(policies, emulated, tmp_path):
    """Never regenerate the sample."""
    flight = serve(policies[BOAT], emulated(BOAT).url, tmp_path, steps=3)
    sample = Path(__file__).parent / "format_2"
    assert flight.keys() >= json.loads((sample / "flight.json").read_text()).keys()
    columns = rows_of(sample).dtype.names
    assert rows_of(tmp_path).dtype.names[: len(columns)] == columns
