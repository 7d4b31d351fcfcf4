import contextlib
import functools
import time
from pathlib import Path

import pytest

import tomrl
from experiments import robots
from tomrl.bridge import link, outbox, radio, serving
from tomrl.bridge.crazyflie import Crazyflie
from tomrl.bridge.radio import Radio

STORED = Path(__file__).parents[1] / "runs" / "format_1"
_load_once = functools.cache(tomrl.runtime.load)


@pytest.fixture(scope="session")
def policies():
    """Exports of the first release's pretrained models."""
    return {name: STORED / f"{name}.onnx" for name in ("marine", "aerial-half")}


@pytest.fixture
def token_url():
    return robots.token_url()


@pytest.fixture(autouse=True)
def no_idle_time(monkeypatch):
    monkeypatch.setattr(radio, "OFF_SECONDS", 0)
    monkeypatch.setattr(
        serving, "load", lambda p: (_load_once if p.parent == STORED else tomrl.runtime.load)(p)
    )


class Clock:
    """Stands in for the host's time, which then passes only as an emulator or a test moves it."""

    def __init__(self):
        self.seconds = 0.0

    def monotonic(self):
        return self.seconds


def until(done):
    """Waits for another thread, however long the machine takes."""
    while not done():
        time.sleep(0.002)


@pytest.fixture
def settled():
    """Waits until an emulator has read all that was sent to it, and returns it."""

    def wait(robot):
        listen, rounds = robot._listen, []
        robot._listen = lambda due, asked: (listen(due, asked), rounds.append(asked))
        robot.paused = False
        until(lambda: len(rounds) > 1 or not robot.thread.is_alive())
        return robot

    return wait


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(link, "time", clock := Clock())
    monkeypatch.setattr(outbox, "time", Clock())
    monkeypatch.setattr(radio, "_FLUSH_SECONDS", None)
    monkeypatch.setattr(radio, "_TRIES", 10**9)
    return clock


@pytest.fixture
def emulated(clock, monkeypatch):
    """Starts emulators that wait for the answer to each state, and whose time is the bridge's.

    The bridge's limits are then the real ones, and a busy machine changes nothing.
    """
    send, write, stream, robots = Crazyflie._send, Radio.write, Radio.stream, []

    # Each call waits for its effect, or threads would decide on which tick that comes.
    def sending(craft, *setpoint):
        silent = clock.seconds + 0.15
        send(craft, *setpoint)
        while not (craft._news.wait(0.01) or clock.seconds > silent):
            if craft.radio.outbox.blocked_seconds:
                break

    def writing(radio, values):
        write(radio, values)
        lost = radio.outbox.blocked_seconds or any(map(robots[-1].failing, ("deaf", "disconnect")))
        until(lambda: lost or {n: radio.parameter(n) for n in values} == pytest.approx(values))

    def streaming(radio, *request):
        stream(radio, *request)
        until(lambda: radio._craft.log.log_blocks[-1].started)

    monkeypatch.setattr(Crazyflie, "_send", sending)
    monkeypatch.setattr(Radio, "write", writing)
    monkeypatch.setattr(Radio, "stream", streaming)
    with contextlib.ExitStack() as stack:

        def start(scenario, **given):
            robot = tomrl.emulate(
                **{"scenario": scenario, "speedup": 1e5, "lockstep": True, **given}
            )
            move, robot.expects_answers = robot.move, True

            def moving():
                move()
                clock.seconds += robot.tick * (robot.engaged and robot is robots[-1])

            robot.move = moving
            robots.append(robot)
            return stack.enter_context(robot)

        yield start
