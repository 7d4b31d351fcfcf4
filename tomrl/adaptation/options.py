"""The settings of `adapt`."""

import dataclasses

from tomrl.options import MAX_SEED, option
from tomrl.supervisor.options import Audit


@dataclasses.dataclass(frozen=True)
class Adapting(Audit):
    """Which policy, and how it is trained further."""

    seed: int = option(0, "Which of the run's seeds; by default its first.", 0, MAX_SEED)
    updates: int = option(
        0,
        "The length of training in the fitted world; 0 for half of a default run's refinement, or "
        "a whole run if the policy has to be trained anew.",
        0,
        1e9,
    )
    fence_margin: float = option(
        -1.0, "The geofence's margin in m, as for serve; -1 for the robot's usual one.", -1
    )
    devices: int = option(0, "How many devices to use; 0 for all.", 0, 4096)
