"""How a vehicle differs from the nominal one."""

import dataclasses

from tomrl.options import Options, option


@dataclasses.dataclass(frozen=True)
class Flow(Options):
    """Current and wind."""

    flow_x: float = option(0.0, "A steady current or wind along x, in m/s.", -20, 20)
    flow_y: float = option(0.0, "And along y.", -20, 20)

    @property
    def flow(self) -> tuple[float, float]:
        return self.flow_x, self.flow_y


@dataclasses.dataclass(frozen=True)
class Variation(Flow):
    """How the vehicle varies."""

    randomise: float = option(
        0.0, "Each episode, mass, drag, lag and current or wind vary by up to this share.", 0, 0.45
    )
    mismatch: float = option(
        0.0, "Each episode, each is off by just this share, up or down.", 0, 0.45
    )
    sensor_noise: float = option(0.0, "Sensor errors, as a multiple of the vehicle's usual.", 0, 10)

    @property
    def varies(self) -> bool:
        return bool(self.randomise or self.mismatch or self.sensor_noise or any(self.flow))
