"""A first flight, against an emulator that has the firmware's habits."""

import itertools
import json
import socket
import threading

import numpy as np
import pytest
from cflib.crtp.udpdriver import UdpDriver

import tomrl
from tomrl.bridge import hover, link, outbox, props_off, radio
from tomrl.bridge.crazyflie import Crazyflie
from tomrl.bridge.datagrams import PosePort
from tomrl.bridge.outbox import Outbox

CRAFT = "aerial-half"


@pytest.fixture
def fly(policies, tmp_path):
    """Gives `flight.json`, with the rows of `flight.csv` as `rows`."""
    numbers = itertools.count()

    def serve(robot, **given):
        out, chosen = tmp_path / str(next(numbers)), {"steps": 2, "tokens": "none", "seed": 0}
        flight = tomrl.serve(policies[CRAFT], robot.url, out, **chosen | given)
        if "steps" not in flight:
            return flight
        return flight | {"rows": np.genfromtxt(out / "flight.csv", delimiter=",", names=True)}

    return serve


def is_at_rest(robot):
    return not (any(robot.powers) or robot.locked) and robot.body.position[2] < 0.1


@pytest.mark.parametrize("source", ["Flow deck", "motion capture"])
def test_the_policy_is_told_where_the_craft_is(source, fly, emulated, token_url):
    """Its estimate starts at (0, 0), over 2 m from the truth."""
    site = {"start": "-1.5,2"} | ({"poses": token_url} if source == "motion capture" else {})
    robot = emulated(CRAFT, positioning="flow" if source == "Flow deck" else "none", **site)
    flight = fly(robot, **site | ({"start": "0,0"} if "poses" in site else {}))
    assert flight["positioning"] == source
    np.testing.assert_allclose([flight["rows"][x][0] for x in "xyz"], [-1.5, 2, 1.2], atol=0.1)
    np.testing.assert_allclose(robot.body.position[:2], [-1.5, 2], atol=0.4)


@pytest.mark.parametrize(
    ("craft", "poses", "message"),
    [
        ({"positioning": "none"}, False, "no source of position"),
        ({"positioning": "none"}, True, "did not settle: no pose comes"),
        ({"fault": "no_position"}, False, "did not settle: its Lighthouse deck gives no position"),
    ],
)
def test_without_a_position_it_never_takes_off(craft, poses, message, fly, emulated, token_url):
    robot = emulated(CRAFT, **craft)
    robot.failing = lambda fault: fault == robot.chosen.fault  # From the very start.
    with pytest.raises(tomrl.TomrlError, match=f"{message}.*never took off"):
        fly(robot, poses=token_url * poses)
    assert not any(thrust for thrust, *_ in robot.commands) and not robot.armed


def test_a_craft_with_another_controller_never_takes_off(fly, emulated):
    robot = emulated(CRAFT)
    robot.services.parameters["stabilizer.controller"] = 2
    with pytest.raises(tomrl.TomrlError, match=r"set stabilizer.controller to 1.*never took off"):
        fly(robot)
    assert not robot.commands


def test_only_a_whole_pose_in_metres_is_taken(token_url):
    there = "127.0.0.1", int(token_url.rpartition(":")[2])
    with PosePort(token_url) as port, socket.socket(type=socket.SOCK_DGRAM) as sender:
        for bad in (b"1,2", b"1500,200,0", b"1,nan,0", b"1,2,0,0,0,0,0", b"\xff"):
            sender.sendto(bad, there)
            assert port.take() is None and "is not x,y,z" in port.complaint
        for good in (b"0,0,0", b"1 2 0.5 0 0 0 1\n"):
            sender.sendto(good, there)
        assert port.take() == [1, 2, 0.5, 0, 0, 0, 1] and not port.complaint


def test_the_policy_flies_as_high_whatever_the_mass_and_motors(fly, emulated):
    """The bridge is told neither. Unscaled, the second would climb and the third sag."""
    crafts = [(0.030, 0.12), (0.038, 0.2), (0.036, 0.12)]
    flights = [fly(emulated(CRAFT, mass=m, motor_thrust=f), steps=12) for m, f in crafts]
    heights = [flight["rows"]["z"].mean() for flight in flights]
    assert heights[1:] == pytest.approx([heights[0]] * 2, abs=0.1)
    shares = [mass * 9.81 / (4 * force * 60_000 / 65_535) for mass, force in crafts]
    assert [flight["hover_share"] for flight in flights] == pytest.approx(shares, rel=0.03)


@pytest.mark.parametrize(
    ("craft", "message"),
    [
        ({"mass": 0.05}, "too little thrust is left: hovering takes 100%"),
        ({"mass": 0.036, "fault": "battery", "fault_step": 0}, "too little thrust"),
        ({"fault": "no_position", "fault_step": 0}, "lost: its Lighthouse deck gives no position"),
    ],
)
def test_a_craft_that_cannot_go_on_lands_gently(craft, message, fly, emulated):
    robot = emulated(CRAFT, **craft)
    with pytest.raises(tomrl.TomrlError, match=f"{message}.*The craft landed.$"):
        fly(robot, steps=50)
    assert is_at_rest(robot) and robot.body.impact < 1.3  # m/s, a drop of 9 cm.


def test_the_watchdog_stops_a_craft_that_hears_nothing(fly, emulated):
    robot, running = emulated(CRAFT, fault="deaf", fault_step=1), []
    move = robot.move
    robot.move = lambda: (move(), any(robot.powers) and running.append(robot.steps))
    with pytest.raises(tomrl.TomrlError, match="Restart it before it flies again"):
        fly(robot, steps=50)
    assert 0.8 < (running[-1] - 1) * robot.step_seconds < 1.1  # It would be 2 s without.
    with pytest.raises(tomrl.TomrlError, match=r"is locked; .*restart it.*never took off"):
        fly(robot)


def test_a_blocked_radio_does_not_hold_up_the_loop(fly, emulated, monkeypatch):
    robot, send, freed = emulated(CRAFT), UdpDriver.send_packet, threading.Event()

    def blocking(driver, packet):
        if robot.steps > 1:
            outbox.time.seconds += 0.6
            freed.wait()
        send(driver, packet)

    monkeypatch.setattr(UdpDriver, "send_packet", blocking)
    monkeypatch.setattr(radio, "_FLUSH_SECONDS", 0)
    try:
        with pytest.raises(tomrl.TomrlError, match="NOTHING COULD BE SENT"):
            fly(robot, steps=50)
    finally:
        freed.set()


def test_a_flight_repeats_exactly_in_lockstep(fly, emulated):
    first, second = (fly(emulated(CRAFT, positioning="flow"), steps=5)["rows"] for _ in range(2))
    assert first.tolist() == second.tolist()


def test_a_craft_that_makes_for_a_wall_lands_short_of_it(fly, emulated, monkeypatch):
    def dash(policy, state, token):
        weights, rates = hover.steer(state + np.eye(13)[3] * 0.3, np.array([-9, 2, 1.2]))
        return np.array([weights * 0.03 * 9.81, *rates * [1, 1, 0] - [0, 0.5, 0]])

    robot = emulated(CRAFT, start="-1,2")
    monkeypatch.setattr("tomrl.bridge.loop.Loop._decide", dash)
    with pytest.raises(tomrl.TomrlError, match=r"geofence.*the map's edge.*landed"):
        fly(robot, steps=50, start="-1,2")
    assert is_at_rest(robot) and robot.episode.collisions == 0 and robot.body.position[0] < -2


def test_a_setpoint_that_waited_gives_way_to_a_newer_one():
    sent, busy, freed = [], threading.Event(), threading.Event()
    box = Outbox(sent.append)
    box.post("setpoint", lambda: (busy.set(), freed.wait()))
    busy.wait()
    for kind, value in (("setpoint", 1), ("pose", 2), ("setpoint", 3)):
        box.post(kind, lambda value=value: sent.append(value))
    freed.set()
    assert box.close(None) and sent == [2, 3]


@pytest.mark.parametrize("watchdog", [True, False])
def test_a_second_flight_works(watchdog, fly, emulated):
    robot, waited = emulated(CRAFT), threading.Event()
    assert fly(robot, watchdog=watchdog)["safety"] == "The craft landed."
    move, ended = robot.move, robot.time
    robot.move = lambda: (move(), robot.time > ended + 2.5 and waited.set())
    waited.wait()
    assert is_at_rest(robot) and not robot.armed and robot.services.modes == [1, 1, 0]
    assert fly(robot, watchdog=watchdog)["safety"] == "The craft landed."


def test_a_connection_may_be_slow_if_it_is_not_silent(fly, emulated, monkeypatch):
    """Its 60 or so requests take an hour by the bridge's clock, and the limit is 10 minutes."""
    robot, asked = emulated(CRAFT), []
    robot.expects_answers = False
    answer = robot.services.answer
    robot.services.answer = lambda *request: (asked.append(request), answer(*request))[1]
    monkeypatch.setattr(link, "now", lambda: 60.0 * sum(port != 15 for port, *_ in asked))
    flight = fly(robot, dry_run=True, connect_seconds=600, patience=np.inf)
    assert flight["steps"] == 2 and len(asked) > 50


def test_a_silent_craft_is_given_up(policies, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"udp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(tomrl.TomrlError, match="no Crazyflie answers"):
            tomrl.serve(policies[CRAFT], url, tmp_path, connect_seconds=0.1, tokens="none")


@pytest.mark.parametrize(
    ("miswired", "wrong"),
    [
        ("none", {}),
        (
            "turned",
            {"heading": "° from +x", "start": "start at", "x": "+y where +x", "y": "-x"},
        ),
        ("mirrored", {"start": "-2.", "y": "it reads -y where +y is right"}),
        ("gyro", {"pitch rate": "it reads -pitch"}),
        ("commands", {"pitch command": "the motors push -pitch"}),
    ],
)
def test_with_the_propellers_off_it_says_what_is_wrong(
    miswired, wrong, fly, emulated, tmp_path, monkeypatch
):
    monkeypatch.delattr(Crazyflie, "launch")
    monkeypatch.setattr("tomrl.bridge.crazyflie._PERIOD_MS", 50)
    robot = emulated(CRAFT, in_hand=True, miswired=miswired, start="-1,2.3")
    if wrong:
        with pytest.raises(tomrl.TomrlError, match=f"do not fly.*{next(iter(wrong))}"):
            fly(robot, props_off=True)
    else:
        fly(robot, props_off=True)
    checks = json.loads((tmp_path / "0" / "props_off.json").read_text())["checks"]
    found = {name.removesuffix(" velocity"): text for name, text in checks.items() if text}
    assert len(checks) == 17 and found.keys() == wrong.keys()
    assert all(part in found[name] for name, part in wrong.items())
    assert not robot.locked and max(thrust for thrust, *_ in robot.commands) < 20_000


def test_a_craft_that_will_not_arm_without_propellers_is_still_checked_by_hand(
    fly, emulated, tmp_path, monkeypatch
):
    monkeypatch.setattr("tomrl.bridge.crazyflie._PERIOD_MS", 50)
    robot, commands = emulated(CRAFT, in_hand=True), props_off._commands
    robot.safeguards.arm = lambda armed: None

    def then_by_hand(craft):
        yield from commands(craft)
        robot._hand._quiet = 0.0

    monkeypatch.setattr(props_off, "_commands", then_by_hand)
    with pytest.raises(tomrl.TomrlError, match=r"did not arm.*brushless.*missing propeller"):
        fly(robot, props_off=True)
    checks = json.loads((tmp_path / "0" / "props_off.json").read_text())["checks"]
    assert [name for name, text in checks.items() if text] == ["commands"] and len(checks) == 15
