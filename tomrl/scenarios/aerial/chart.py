"""The quadrotor's state on a grid."""

import jax.numpy as jnp
from jax import Array

from tomrl.scenarios.vehicles import geometry
from tomrl.scenarios.vehicles.chart import Chart, outward


class RoomChart(Chart):
    """Adds the height and the outward speed. The controls are thrust and outward tilt."""

    def spread(self, public: Array, controls: Array) -> Array:
        x, y = controls[1] * outward(geometry.locate(self.vehicle.lane, public[:2]).tangent)
        return jnp.stack([controls[0], -y, x, 0.0])

    def _axes(self, public: Array, tangent: Array) -> list[Array]:
        return [public[2], jnp.sum(public[3:5] * outward(tangent))]

    def _public(self, position: Array, tangent: Array, own: list[Array]) -> Array:
        along = self.vehicle.constants["cruise_speed"] * outward(tangent + jnp.pi / 2)
        velocity, level = along + own[1] * outward(tangent), jnp.zeros(8).at[1].set(1.0)
        return jnp.concatenate([position, own[0][None], velocity, level])
