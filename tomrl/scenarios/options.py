"""How a vehicle differs from the nominal one."""

import dataclasses

from tomrl.options import Options, option


@dataclasses.dataclass(frozen=True)
class Flow(Options):
    """Current and wind."""

    flow_x: float = option(0.0, "A steady current or wind along x, in m/s.", -20, 20)
    flow_y: float = option(0.0, "A steady current or wind along y, in m/s.", -20, 20)

    @property
    def flow(self) -> tuple[float, float]:
        return self.flow_x, self.flow_y


@dataclasses.dataclass(frozen=True)
class Variation(Flow):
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

    @property
    def varies(self) -> bool:
        return bool(self.randomise or self.mismatch or self.sensor_noise or any(self.flow))
