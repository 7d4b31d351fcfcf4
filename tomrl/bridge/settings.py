"""The settings of `serve` and `emulate`."""

import dataclasses
import math
import urllib.parse
from collections.abc import Sequence

from tomrl.belief.options import Tokens
from tomrl.errors import InputError
from tomrl.options import Options, option
from tomrl.scenarios.options import Changes

LOOPBACK = "127.0.0.1"
NO_TOKENS = "none"
_ORIGIN = (25.7582, -80.3737)  # Only so that bridge and emulator agree without a flag.
FARTHEST = 32.0  # m. A Crazyflie's telemetry holds no more.
_LIGHTEST = 0.015  # kg
_LINK_FAULTS = ("silence", "disconnect", "stray")
FAULTS = {
    "surveyor": (*_LINK_FAULTS, "no_fix", "false_fix", "no_compass", "operator", "garble"),
    "crazyflie": (*_LINK_FAULTS, "deaf", "no_position", "battery", "tumble"),
}
_ONLY_FOR = {
    "surveyor": ("max_thrust", "top_speed"),
    "crazyflie": (
        *("start", "poses", "watchdog", "props_off"),
        *("positioning", "mass", "packet_loss", "latency", "reply_seconds", "in_hand", "miswired"),
    ),
}


@dataclasses.dataclass(frozen=True)
class Site(Options):
    """What a robot and its bridge must agree on."""

    origin: str = option("", "LAT,LON of a built-in lake's (0, 0); x is east.")
    motor_thrust: float = option(
        0.12, "A Crazyflie motor's thrust at full scale, in N. It depends on the firmware.", 0.05, 1
    )
    start: str = option(
        "", "X,Y in m where a Crazyflie stands, nose along +x; by default the scenario's start."
    )
    poses: str = option(
        "", "udp://HOST:PORT of motion capture. A datagram reads x,y,z or x,y,z,qx,qy,qz,qw."
    )

    def refuse_foreign(self, robot: str) -> None:
        """A flag of the other robot would do nothing, where its user counts on it."""
        changed = {f.name for f in dataclasses.fields(self) if getattr(self, f.name) != f.default}
        for owner, names in _ONLY_FOR.items():
            if owner != robot and (foreign := sorted(changed.intersection(names))):
                raise InputError(f"--{foreign[0]} is for a {owner}, and this is a {robot}")

    def pad(self, usual: Sequence[float]) -> tuple[float, float]:
        """Where a Crazyflie takes off."""
        x, y = _pair(self.start) if self.start else usual[:2]
        if not (abs(x) < FARTHEST and abs(y) < FARTHEST):
            raise InputError(f"--start is {self.start!r}; write metres, as in -1.5,2.3")
        return x, y

    def place(self, own: Sequence[float]) -> tuple[float, float]:
        """The origin, for a lake that has its `own` or has none."""
        if len(own) and self.origin:
            raise InputError("--origin is for built-in lakes; this one lies where its outline does")
        if not self.origin:
            return (own[0], own[1]) if len(own) else _ORIGIN
        latitude, longitude = _pair(self.origin)
        if not (abs(latitude) <= 90 and abs(longitude) <= 180):
            raise InputError(f"--origin is {self.origin!r}; write degrees, as in 25.7582,-80.3737")
        return latitude, longitude


@dataclasses.dataclass(frozen=True)
class Serving(Site):
    """Episodes on a robot."""

    episodes: int = option(1, "How many episodes to fly, one after another.", 1, 1e5)
    pause: float = option(
        -1.0,
        "The seconds between two episodes, in which the robot is brought back to its start. With "
        "-1 it waits for Enter, unless the robot is emulated on this computer.",
        -1,
        1e6,
    )
    steps: int = option(0, "Policy steps to take; 0 for the whole horizon.", 0, 1e9)
    linger: int = option(-1, "End this many steps after the goal; -1 never ends early.", -1, 1e9)
    tokens: str = option(
        "", "udp://HOST:PORT at which tokens arrive, or none. An empty HOST means this computer."
    )
    declination: float = option(
        math.inf,
        "Magnetic declination at the lake, in degrees east; inf to take the boat's own figure.",
        -180,
        endless=True,
    )
    learn: bool = option(
        False, "Fit the world and adapt the policy to it, in a process of its own."
    )
    run: str = option("", "The run that --learn starts from, if it has moved since the export.")
    learn_updates: int = option(0, "Updates in each round of learning; 0 as for adapt.", 0, 1e9)
    dry_run: bool = option(False, "Read the robot and log the actions, but send none.")
    props_off: bool = option(
        False, "Only check a Crazyflie's axes by hand. The motors run; the propellers must be off."
    )
    seed: int = option(
        -1, "The seed of the first episode's coin and noise; -1 for new ones.", -1, 2**31
    )
    max_thrust: float = option(70.0, "The most that the boat is ever sent, in percent.", 1, 100)
    watchdog: bool = option(
        True, "A Crazyflie cuts its motors 1 s after its link fails, and is restarted once landed."
    )
    fence_margin: float = option(
        -1.0,
        "The robot must be able to stop this far from any edge or obstacle, in m; -1 for its "
        "radius plus the error of its position.",
        -1,
    )
    connect_seconds: float = option(
        10.0, "How long to wait for a silent robot when connecting, in s.", 0.1, 600
    )
    patience: float = option(
        1.0,
        "Multiplies the limits on stale states and late actions. For emulators.",
        0.1,
        endless=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if 180 < self.declination < math.inf:
            raise InputError(f"--declination is {self.declination:g}; it must be from -180 to 180")


@dataclasses.dataclass(frozen=True)
class Emulation(Site, Tokens, Changes):
    """A robot, and its supervisor. Each new connection starts a new episode."""

    scenario: str = option("marine", "marine, aerial-half, aerial-quadrant or a lake's .toml file.")
    out: str = option("", "A folder for truth.csv, with the true state and looks at each step.")
    port: int = option(0, "The port on loopback; 0 picks a free one.", 0, 65535)
    speedup: float = option(1.0, "How much faster than real time the emulator runs.", 0.01, 1e6)
    lockstep: bool = option(
        False, "Once the first command has come, wait for one after each state."
    )
    seed: int = option(0, "The first episode's seed.", 0, 2**30)
    tokens: str = option("", "udp://127.0.0.1:PORT to which the supervisor's tokens go.")
    declination: float = option(-7.0, "Magnetic declination, in degrees east.", -180, 180)
    gaps: str = option("", "The supervisor's gap law, as for train; by default the scenario's.")
    fault: str = option(
        "none", "A fault to inject.", names=dict.fromkeys(["none", *sum(FAULTS.values(), ())])
    )
    fault_step: float = option(10.0, "The policy step at which the fault occurs.", -1e3)
    top_speed: float = option(
        0.0, "The boat's speed at full thrust, in m/s; 0 for twice the scenario's limit.", 0, 200
    )
    positioning: str = option(
        "absolute",
        "The Crazyflie's deck: Lighthouse, Flow or none. With --poses it needs none.",
        names=["absolute", "flow", "none"],
    )
    mass: float = option(0.0, "The Crazyflie's mass in kg; 0 for the scenario's.", 0, 0.5)
    packet_loss: float = option(
        0.02, "The share of the Crazyflie's states and setpoints that is lost.", 0, 0.9
    )
    latency: float = option(
        0.005, "The mean delay of the Crazyflie's packets each way, in s.", 0, 1
    )
    reply_seconds: float = option(
        0.0, "How long the Crazyflie takes over each request, in real time.", 0, 5
    )
    in_hand: bool = option(
        False, "The Crazyflie has no propellers, and is moved as --props_off asks."
    )
    miswired: str = option(
        "none",
        "What --props_off should find: axes a quarter turn off or mirrored, or a reversed pitch.",
        names=["none", "turned", "mirrored", "gyro", "commands"],
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.mass < _LIGHTEST:
            raise InputError(f"--mass is {self.mass:g}; it must be {_LIGHTEST} kg or more")


def _pair(text: str) -> tuple[float, float]:
    """NaN unless it is two numbers with a comma between."""
    try:
        first, second = map(float, text.split(","))
    except ValueError:
        return math.nan, math.nan
    return first, second


def address(url: str, scheme: str, flag: str, host: str = "") -> tuple[str, int]:
    """The host and port of `scheme://HOST:PORT`. `host` is the default, if there may be one."""
    try:
        parts = urllib.parse.urlsplit(url.strip())
        if parts.scheme == scheme and parts.port and (parts.hostname or host):
            return parts.hostname or host, parts.port
    except ValueError:
        pass
    raise InputError(f"--{flag} is {url!r}; write {scheme}://HOST:PORT")
