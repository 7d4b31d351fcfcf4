"""How far each robot goes on once it is told to stop, and how much room it needs beyond that.

The bridge's geofence and the simulated one share these numbers.
"""

BOAT_REACTION = 1.0  # s. Many receivers give one fix a second.
BOAT_RADIUS = 0.9  # m, half of the hull's length.
DIFFERENTIAL_ERROR = 1.0  # m, of a fix by differential GPS, for each unit of HDOP.
CRAFT_REACTION = 0.3  # s, from a state until the craft has tilted to brake.
CRAFT_BRAKING = 3.0  # m/s²
CRAFT_MARGIN = 0.15  # m
