"""What a learner is allowed to know of an observation."""

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.base import Setup
from tomrl.scenarios.watched import Observation


class View(struct.PyTreeNode):
    """All of it."""

    def __call__(self, observation: Observation) -> Observation:
        return observation


class BlindView(View):
    """The mean rate of looks, in the place of the belief."""

    look_rate: Array

    def __call__(self, observation: Observation) -> Observation:
        rate = jnp.where(observation.done, 0.0, self.look_rate)[..., None]
        return observation._replace(outlook=jnp.broadcast_to(rate, observation.outlook.shape))


def make_view(setup: Setup) -> View:
    return BlindView(jnp.float32(1 / setup.laws[-1].mean)) if setup.flags["blind"] else View()
