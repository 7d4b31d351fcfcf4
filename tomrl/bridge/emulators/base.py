"""What both emulators share: the pace, the episodes, the supervisor and the faults."""

import collections
import dataclasses
import ipaddress
import math
import select
import socket
import threading
import time
from typing import Any, Self

import jax
import numpy as np

from tomrl.belief.laws import GapLaw
from tomrl.belief.renewal import Channel, Looks, sample_looks
from tomrl.bridge.emulators.truth import Truth
from tomrl.bridge.link import without_long_pauses
from tomrl.bridge.settings import FAULTS, LOOPBACK, Emulation, address
from tomrl.errors import InputError
from tomrl.files.paths import local_path
from tomrl.scenarios.vehicles.vehicle import Vehicle

_FLOOD_SECONDS = 1.0  # The longest that a stream of requests can hold up a tick.
_looks = jax.jit(sample_looks, static_argnames="horizon")


@dataclasses.dataclass
class Episode:
    state: Any
    public: Any
    looks: Looks
    seed: int
    ticks: int = 0
    began: float = math.inf  # The robot's time at the policy's step 0.
    reported: int = 0  # Steps whose token has been dealt with.
    recorded: int = 0  # Steps that are in the record of the truth.
    collisions: int = 0
    nearest: float = math.inf  # That it has truly been to the goal, in m.


class Emulator:
    """Serves on a thread while it is entered. `commands` holds the latest that it was sent.

    In lockstep it waits for the answer to each state, however long, once a client has sent a
    command. With `expects_answers` set it does so from the first state, which suits any client
    but a dry run.
    """

    robot: str
    scheme: str
    tick: float  # s
    socket_kind: int

    def __init__(self, vehicle: Vehicle, law: GapLaw, chosen: Emulation) -> None:
        if chosen.fault not in ("none", *FAULTS[self.robot]):
            raise InputError(
                f"--fault for a {self.robot} is one of {', '.join(FAULTS[self.robot])}"
            )
        self.chosen, self._listener = chosen, listener(chosen.tokens, "tokens")
        self.step_seconds = float(vehicle.constants["step_seconds"])
        self.vehicle = vehicle.at_step(self.tick)
        self._truth = (
            Truth(local_path(chosen.out, "out"), vehicle.state_names) if chosen.out else None
        )
        self._hazard, self._seed = law.hazard().astype(np.float32), chosen.seed
        self.commands: collections.deque[Any] = collections.deque(maxlen=100_000)
        self.answered = self.engaged = self.paused = False
        self.expects_answers = False
        self.restart()
        self._seed = chosen.seed
        self.socket = socket.socket(socket.AF_INET, self.socket_kind)
        if self.socket_kind == socket.SOCK_STREAM:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self.socket.bind((LOOPBACK, chosen.port))
        except OSError as error:
            self.socket.close()
            raise InputError(f"--port={chosen.port} cannot be used: {error.strerror}") from None
        self.url = f"{self.scheme}://{LOOPBACK}:{self.socket.getsockname()[1]}"
        self._stopped = threading.Event()
        self.thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self.thread.join()
        for each in {self.socket, *self.sockets()}:
            each.close()

    @property
    def time(self) -> float:
        return self.episode.ticks * self.tick

    @property
    def steps(self) -> float:
        """Policy steps since the policy took over."""
        return (self.time - self.episode.began) / self.step_seconds

    def failing(self, fault: str) -> bool:
        return self.chosen.fault == fault and self.steps >= self.chosen.fault_step

    def restart(self) -> None:
        start_key, look_key = jax.random.split(jax.random.key(self._seed))
        chosen, horizon = self.chosen, self.vehicle.horizon
        channel = Channel.create(
            chosen.delay, chosen.hit_rate, chosen.false_rate, chosen.delay_spread
        )
        looks = jax.device_get(_looks(look_key, self._hazard, channel, horizon))
        state = self.place(_reset(self.vehicle, start_key))
        self.episode = Episode(state, np.array(_public(self.vehicle, state)), looks, self._seed)
        self._seed, self.engaged = self._seed + 1, self.expects_answers
        self.answered = True  # This client owes no answer to a state that an earlier one was sent.

    def place(self, state: Any) -> Any:
        """The state in which an episode starts."""
        return state

    def sockets(self) -> list[socket.socket]:
        raise NotImplementedError

    def receive(self, ready: socket.socket) -> None:
        raise NotImplementedError

    def publish(self) -> bool:
        """Sends this tick's telemetry, and says whether there was any."""
        raise NotImplementedError

    def move(self) -> None:
        raise NotImplementedError

    @without_long_pauses()
    def _run(self) -> None:
        due = time.monotonic()
        while not self._stopped.is_set():
            self.answered = False
            asked = self.publish() and self.chosen.lockstep
            now, pace = time.monotonic(), self.tick / self.chosen.speedup
            # Until a client takes control there is nothing to hurry for.
            pace = pace if self.engaged else max(pace, self.tick / 10)
            due = max(due + pace, now - 2 * pace)
            self._listen(due, asked)
            self._record()
            self.move()
            self.episode.ticks += 1
            self._report()

    def _listen(self, due: float, asked: bool) -> None:
        while not self._stopped.is_set():
            waiting = self.paused or (asked and self.engaged and not self.answered)
            left = math.inf if waiting else due - time.monotonic()
            ready = select.select(self.sockets(), [], [], min(max(left, 0), 0.05))[0]
            for each in ready[:1]:  # Handling one may close another.
                self.receive(each)
            if left <= 0 and (not ready or left < -_FLOOD_SECONDS):
                return

    def _record(self) -> None:
        episode, step = self.episode, self.episode.recorded
        due = step <= min(self.steps + 1e-6, self.vehicle.horizon - 1)
        if self._truth and due and self.engaged:
            looks = episode.looks.observed[step], episode.looks.token[step]
            self._truth.add(step, [*episode.public, *looks, episode.collisions])
            episode.recorded += 1

    def _report(self) -> None:
        """A token goes out half a step before the one on which it is to be heard."""
        episode = self.episode
        while episode.reported <= min(self.steps + 0.5, self.vehicle.horizon - 1):
            if self._listener and episode.looks.token[episode.reported]:
                tell(self._listener, b"1")
            episode.reported += 1


def tell(where: tuple[str, int], message: bytes) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.sendto(message, where)


def listener(url: str, flag: str) -> tuple[str, int] | None:
    if not url:
        return None
    host, port = address(url.replace("localhost", LOOPBACK), "udp", flag, LOOPBACK)
    try:
        if ipaddress.IPv4Address(host).is_loopback:
            return host, port
    except ValueError:
        pass
    raise InputError(f"--{flag}={url}: the emulator keeps to loopback; write udp://{LOOPBACK}:PORT")


_reset = jax.jit(lambda vehicle, key: vehicle.reset(key))
_public = jax.jit(lambda vehicle, state: vehicle.public(state))
