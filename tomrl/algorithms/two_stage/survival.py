"""How long the agent's episodes last beside the reference's, where they can end early."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

FEWEST = 1e-6  # Looks at an episode.
_LEAST, _MOST = 1e-3, 1e12


class Survival(NamedTuple):
    ratio: Array  # k at each step: P(an episode is running) over the same for the reference.
    compliant_looks: Array  # The looks at a compliant episode, for each at one of the agent's.

    @classmethod
    def measure(cls, running: Array, exposure: Array, compliant: Array, gap: Array) -> "Survival":
        """From the means at each step of a running flag and of the exposure, and the mean gap."""
        watch = jnp.where(running > 0, exposure / jnp.maximum(running, 1e-30), 1 / gap)
        ratio = jnp.clip(running / jnp.maximum(compliant, 1 / _MOST), _LEAST, _MOST)
        return cls(
            ratio, jnp.maximum(compliant @ watch, FEWEST) / jnp.maximum(exposure.sum(), FEWEST)
        )
