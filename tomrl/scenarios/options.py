"""How a vehicle differs from the nominal one."""

import dataclasses

from tomrl.options import Options, option


@dataclasses.dataclass(frozen=True)
class Changes(Options):
    """How the vehicle and its surroundings differ from the nominal ones."""

    flow_x: float = option(0.0, "A steady current or wind along x, in m/s.", -20, 20)
    flow_y: float = option(0.0, "A steady current or wind along y, in m/s.", -20, 20)
    mass_change: float = option(0.0, "The mass is off by this share: 0.25 is 25% more.", -0.9, 9)
    drag_change: float = option(0.0, "The drag is off by this share.", -0.9, 9)
    lag_change: float = option(0.0, "The lag of the motors is off by this share.", -0.9, 9)

    @property
    def flow(self) -> tuple[float, float]:
        return self.flow_x, self.flow_y

    @property
    def factors(self) -> tuple[float, float, float]:
        """On the mass, the drag and the lag."""
        return 1 + self.mass_change, 1 + self.drag_change, 1 + self.lag_change


@dataclasses.dataclass(frozen=True)
class Variation(Changes):
    """How the vehicle varies."""

    randomise: float = option(
        0.0,
        "In each episode, vary mass, drag, lag and current or wind at random by up to this share.",
        0,
        0.45,
    )
    mismatch: float = option(
        0.0, "In each episode, set those quantities off by exactly this share, up or down.", 0, 0.45
    )
    sensor_noise: float = option(
        0.0, "Sensor errors, as a multiple of the vehicle's usual ones.", 0, 10
    )
    fitted: bool = option(
        False,
        "Simulate the world that adapt fitted, as is the default for a run that has one. Any other "
        "flag of this group describes a world that takes its place.",
    )

    @property
    def varies(self) -> bool:
        """Whether the flags describe another vehicle than the nominal one."""
        shares = self.randomise, self.mismatch, self.sensor_noise, *self.flow
        return any(shares) or self.factors != (1, 1, 1)
