"""The settings of `serve` and `emulate`."""

import dataclasses
import math
import urllib.parse
from collections.abc import Sequence

from tomrl.belief.options import Tokens
from tomrl.errors import InputError
from tomrl.options import Options, option
from tomrl.scenarios.options import Flow

LOOPBACK = "127.0.0.1"
_ORIGIN = (25.7582, -80.3737)  # Only so that bridge and emulator agree without a flag.
FAULTS = {
    "surveyor": ("silence", "disconnect", "stray", "no_fix", "no_compass", "operator", "garble"),
    "crazyflie": ("silence", "disconnect", "stray", "tumble"),
}


@dataclasses.dataclass(frozen=True)
class Site(Options):
    """What a robot and its bridge must agree on."""

    origin: str = option("", "LAT,LON of a built-in lake's (0, 0); x is east.")
    declination: float = option(0.0, "Magnetic declination there, in degrees east.", -180, 180)
    motor_thrust: float = option(
        0.12, "A Crazyflie motor's thrust at full scale, in N. It depends on the firmware.", 0.05, 1
    )

    def place(self, own: Sequence[float]) -> tuple[float, float]:
        """The origin, for a lake that has its `own` or has none."""
        if len(own) and self.origin:
            raise InputError("--origin is for built-in lakes; this one lies where its outline does")
        if not self.origin:
            return (own[0], own[1]) if len(own) else _ORIGIN
        try:
            latitude, longitude = map(float, self.origin.split(","))
        except ValueError:
            latitude = longitude = math.nan
        if not (abs(latitude) <= 90 and abs(longitude) <= 180):
            raise InputError(f"--origin is {self.origin!r}; write degrees, as in 25.7582,-80.3737")
        return latitude, longitude


@dataclasses.dataclass(frozen=True)
class Serving(Site):
    """One episode on a robot."""

    steps: int = option(0, "Policy steps to take; 0 for the whole horizon.", 0, 1e9)
    tokens: str = option(
        "", "udp://HOST:PORT to hear tokens on; no HOST is loopback. Without it b̂ only predicts."
    )
    learn: bool = option(False, "Go on learning, in a process of its own.")
    run: str = option("", "The run that --learn resumes, if it has moved since the export.")
    learn_updates: int = option(12_000, "Updates in each round of learning.", 1, 1e9)
    dry_run: bool = option(False, "Read the robot and log the actions, but send none.")
    seed: int = option(0, "The seed of the policy's noise.", 0, 2**31)
    fence_margin: float = option(0.15, "The geofence lies this far inside the map's edge, in m.")
    connect_seconds: float = option(10.0, "How long to wait for the first state.", 0.1, 600)
    patience: float = option(
        1.0, "Multiplies the limits on stale states and late actions. For emulators.", 0.1, 100
    )


@dataclasses.dataclass(frozen=True)
class Emulation(Site, Tokens, Flow):
    """A robot, and its supervisor. Each new connection starts a new episode."""

    scenario: str = option("marine", "marine, aerial-half, aerial-quadrant or a lake's .toml file.")
    port: int = option(0, "The port on loopback; 0 picks a free one.", 0, 65535)
    speedup: float = option(1.0, "How much faster than real time it runs.", 0.01, 1e6)
    lockstep: bool = option(False, "Wait up to a second for the answer to each state.")
    seed: int = option(0, "The first episode's seed.", 0, 2**30)
    tokens: str = option("", "udp://127.0.0.1:PORT to which the supervisor's tokens go.")
    gaps: str = option("", "The supervisor's gap law, as for train; by default the scenario's.")
    fault: str = option(
        "none", "What goes wrong.", names=dict.fromkeys(["none", *sum(FAULTS.values(), ())])
    )
    fault_step: float = option(10.0, "The policy step at which it does.", -1e3)


def address(url: str, scheme: str, flag: str, host: str = "") -> tuple[str, int]:
    """The host and port of `scheme://HOST:PORT`. `host` is the default, if there may be one."""
    try:
        parts = urllib.parse.urlsplit(url.strip())
        if parts.scheme == scheme and parts.port and (parts.hostname or host):
            return parts.hostname or host, parts.port
    except ValueError:
        pass
    raise InputError(f"--{flag} is {url!r}; write {scheme}://HOST:PORT")
