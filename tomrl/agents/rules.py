"""Hand-made rules that pass control between a task policy and the reference."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.agents.base import Actor, Observation
from tomrl.evidence.divergence import Blend


class Ruled(struct.PyTreeNode):
    """The reference acts on a share `blend` of steps, and whenever b̂ is at least `switch`.

    It also takes over for good after the goal, where a task policy has nothing left to do.
    """

    agent: Actor
    blend: Array
    switch: Array

    def policy(self, deployed: Any, observation: Observation) -> Blend:
        own: Any = self.agent.policy(deployed, observation)
        complies = (observation.belief >= self.switch) | observation.done
        return Blend(own, observation.reference, jnp.where(complies, 1.0, self.blend))

    def log_ratio(self, deployed: Any, observation: Observation) -> Array:
        return self.agent.log_ratio(deployed, observation)
