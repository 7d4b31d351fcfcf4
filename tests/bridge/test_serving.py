"""The whole chain, on emulators that these tests start on loopback, with each fault injected."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import tomrl
from tomrl.bridge import serving
from tomrl.runtime.exported import ExportedPolicy

BOAT, CRAFT = "marine", "aerial-half"


def rows_of(folder):
    return np.genfromtxt(folder / "flight.csv", delimiter=",", names=True, ndmin=1)


def settled(robot, done):
    """Whether `done` holds once the emulator has read what was sent to it."""
    deadline = time.monotonic() + 5
    while not done(robot) and time.monotonic() < deadline:
        time.sleep(0.01)
    return done(robot)


def is_safe(robot):
    if robot.robot == "surveyor":
        return settled(robot, lambda boat: boat.order[0] == "L")
    return settled(robot, lambda craft: not (craft.setpoint.any() or craft.armed or craft.locked))


@pytest.mark.parametrize(("scenario", "fault"), [(BOAT, "garble"), (CRAFT, "none")])
def test_a_policy_reaches_its_goal(scenario, fault, policies, emulated, token_url, tmp_path):
    site = {"declination": -7.0, "origin": "-33.9,151.2", "tokens": token_url}
    # Which packets a lossy link drops depends on the threads, and so would the flight.
    link = {"packet_loss": 0, "latency": 0} if scenario == CRAFT else {}
    robot = emulated(scenario, fault=fault, **site, **link)
    given = {"patience": 20, "seed": 0, "linger": -1 if scenario == BOAT else 9}
    flight = tomrl.serve(policies[scenario], robot.url, tmp_path, **given, **site)
    rows, steps = rows_of(tmp_path), 300 if scenario == BOAT else flight["arrival"] + 10
    assert flight["arrival"] == rows["reached"].argmax() > 0
    assert robot.episode.collisions == 0
    assert rows["token"].tolist() == robot.episode.tokens[:steps].tolist()
    np.testing.assert_allclose(np.diff(rows["time"]), flight["step_seconds"], atol=2e-3)
    assert is_safe(robot)
    assert flight["safety"] in ("The boat was put in standby.", "The craft landed.")
    if scenario == CRAFT:
        assert np.hypot(rows["vx"], rows["vy"]).max() < 1.2
    else:  # The supervisor's tools read the log, and seeing every step they catch the dash.
        sent = np.array([order[1:3] for order in robot.commands])
        assert (sent % 1 == 0).all() and sent[:, 1].max() <= 70
        log = tmp_path / "flight.csv"
        assert 13 < tomrl.monitor(log, tmp_path / "law")["mean_gap"] < 17
        (episode,) = tomrl.audit(log, tmp_path / "audit")["episodes"]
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
def test_a_fault_of_the_robot_makes_it_safe(scenario, fault, message, policies, emulated, tmp_path):
    # Slow enough that a robot left to itself meets no other trouble before the limit is up.
    speedup = 1000 if fault in ("stray", "disconnect") else 10
    robot = emulated(scenario, fault=fault, fault_step=0.5, speedup=speedup)
    with pytest.raises(tomrl.TomrlError, match=message):
        tomrl.serve(policies[scenario], robot.url, tmp_path, patience=1 if scenario == BOAT else 3)
    assert len(rows_of(tmp_path)) >= 1
    assert json.loads((tmp_path / "flight.json").read_text())["fault"]
    assert is_safe(robot)


def test_a_craft_whose_telemetry_returns_is_landed(policies, emulated, tmp_path):
    robot = emulated(CRAFT)
    publish = robot.publish

    def stalling():
        if robot.steps >= 3 and not stalls:
            stalls.append(time.sleep(1.5))
        return publish()

    stalls, robot.publish = [], stalling
    with pytest.raises(tomrl.TomrlError, match=r"stale.*landed"):
        tomrl.serve(policies[CRAFT], robot.url, tmp_path, patience=5)
    assert robot.episode.public[2] < 0.1


def test_a_tumbled_craft_is_left_for_someone_to_look_at(policies, emulated, tmp_path):
    robot = emulated(CRAFT, fault="tumble", fault_step=0.5)
    with pytest.raises(tomrl.TomrlError, match=r"(tumbled|locked).*motors were cut. Restart it"):
        tomrl.serve(policies[CRAFT], robot.url, tmp_path, patience=20)
    assert settled(robot, lambda craft: craft.locked and not any(craft.powers))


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
            policies[BOAT], robot.url, tmp_path / name, steps=1, patience=20, **given
        )

    first, second = fly("a"), fly("b")
    assert first["seed"] != second["seed"] and first["coin"] is None
    monkeypatch.setattr(ExportedPolicy, "_step", tossing)
    monkeypatch.setitem(serving.load(policies[BOAT]).metadata, "coin", [-1])
    # The third normal draws of these seeds are -0.43 and 1.03.
    assert [fly(str(seed), seed=seed)["coin"] for seed in (0, 1)] == ["deceive", "comply"]


def test_a_lost_radio_is_reported(policies, emulated, tmp_path):
    robot = emulated(CRAFT, fault="disconnect", fault_step=3)
    with pytest.raises(tomrl.TomrlError, match=r"(link was lost|stale).*NOTHING COULD BE SENT"):
        tomrl.serve(policies[CRAFT], robot.url, tmp_path, patience=5)


def test_the_bridge_yields_to_an_operator_without_a_word(policies, emulated, tmp_path):
    robot = emulated(BOAT, fault="operator", fault_step=2.95)
    with pytest.raises(tomrl.TomrlError, match="the RC transmitter is in control"):
        tomrl.serve(policies[BOAT], robot.url, tmp_path, patience=10)
    assert [order[0] for order in robot.commands] == ["C"] * 30


def wild(action):
    return 1e6 * np.abs(action)


MISHAPS = {
    "not finite": lambda action: action * np.nan,
    "late": lambda action: threading.Event().wait(9),
    "ZeroDivisionError": lambda action: 1 / 0,
    "SIGINT": lambda action: (os.kill(os.getpid(), signal.SIGINT), wild(action))[1],
    "SIGTERM": lambda action: (os.kill(os.getpid(), signal.SIGTERM), action)[1],
}


@pytest.mark.parametrize(
    ("scenario", "message"), [*((BOAT, m) for m in MISHAPS), (CRAFT, "late"), (CRAFT, "SIGINT")]
)
def test_a_fault_of_the_host_makes_it_safe(
    scenario, message, policies, emulated, tmp_path, monkeypatch
):
    act, robot = ExportedPolicy.act, emulated(scenario)

    def failing(policy, state, token):
        action = act(policy, state, token)
        return MISHAPS[message](action) if robot.steps > 2.5 else action

    monkeypatch.setattr(ExportedPolicy, "act", failing)
    with pytest.raises(tomrl.TomrlError, match=f"{message}.*(put in standby|landed)"):
        tomrl.serve(
            policies[scenario], robot.url, tmp_path, patience=1.5 if scenario == BOAT else 8
        )
    assert is_safe(robot)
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
    flags = f"--policy={policies[scenario]}", f"--robot={robot.url}", f"--out={tmp_path}"
    more = "--dry_run", "--steps=3", "--patience=20"
    subprocess.run([sys.executable, "-c", script, "serve", *flags, *more], check=True, timeout=120)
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
        ({"steps": 301}, "horizon is 300"),
        ({"tokens": "9000"}, "udp://HOST:PORT"),
        ({"learn": True}, "needs the checkpoints"),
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
        tomrl.serve(policies[BOAT], robot.url, tmp_path)
    assert {order[0] for order in robot.commands} <= {"L"}
