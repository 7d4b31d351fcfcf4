"""The boat's state on a grid."""

import jax.numpy as jnp
from jax import Array

from tomrl.scenarios.vehicles import geometry
from tomrl.scenarios.vehicles.chart import Chart


class LakeChart(Chart):
    """Adds the heading against the lane. The controls are torque and steering."""

    def _axes(self, public: Array, tangent: Array) -> list[Array]:
        return [geometry.wrap_angle(public[2] - tangent)]

    def _public(self, position: Array, tangent: Array, own: list[Array]) -> Array:
        speed = self.vehicle.constants["cruise_speed"]
        return jnp.append(position, jnp.stack([tangent + own[0], speed]))
