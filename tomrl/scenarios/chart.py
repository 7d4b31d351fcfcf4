"""A vehicle's state on a coarse grid along its lane, for a planner that needs a finite model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl.scenarios import geometry
from tomrl.scenarios.lake import Lake
from tomrl.scenarios.room import Room


class Chart(struct.PyTreeNode):
    """Its axes are the arc, the outward offset and the vehicle's own. Edge cells have no end."""

    vehicle: Any
    low: Array
    high: Array
    shape: tuple[int, ...] = struct.field(pytree_node=False)
    hold: int = struct.field(pytree_node=False)  # Steps that make one step of the model.
    levels: tuple[tuple[float, ...], ...] = struct.field(pytree_node=False)  # Of each control.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def cell(self, public: Array) -> Array:
        bearing, shape = geometry.locate(self.vehicle.lane, public[:2]), np.array(self.shape)
        place = jnp.stack([bearing.arc, bearing.offset, *self._axes(public, bearing.tangent)])
        index = jnp.clip((place - self.low) / (self.high - self.low) * shape, 0, shape - 1)
        return jnp.sum(index.astype(jnp.int32) * (self.size // np.cumprod(shape)))

    def sample(self, cell: Array, key: Array) -> Array:
        """A public state drawn uniformly from the cell, at cruising speed."""
        index = jnp.stack(jnp.unravel_index(cell, self.shape))
        share = (index + jax.random.uniform(key, index.shape)) / np.array(self.shape)
        arc, offset, *own = self.low + share * (self.high - self.low)
        lane = self.vehicle.lane
        point, bearing = geometry.at_phase(lane, jnp.interp(arc, lane.arc, lane.phase))
        return self._public(point + offset * _outward(bearing.tangent), bearing.tangent, own)

    def spread(self, public: Array, controls: Array) -> Array:
        """The shift of every action that the controls stand for; it keeps their length."""
        return controls

    def _axes(self, public: Array, tangent: Array) -> list[Array]:
        raise NotImplementedError

    def _public(self, position: Array, tangent: Array, own: list[Array]) -> Array:
        raise NotImplementedError


class LakeChart(Chart):
    """Adds the heading against the lane. The controls are torque and steering."""

    def _axes(self, public: Array, tangent: Array) -> list[Array]:
        return [geometry.wrap_angle(public[2] - tangent)]

    def _public(self, position: Array, tangent: Array, own: list[Array]) -> Array:
        speed = self.vehicle.constants["cruise_speed"]
        return jnp.append(position, jnp.stack([tangent + own[0], speed]))


class RoomChart(Chart):
    """Adds the height and the outward speed. The controls are thrust and outward tilt."""

    def spread(self, public: Array, controls: Array) -> Array:
        x, y = controls[1] * _outward(geometry.locate(self.vehicle.lane, public[:2]).tangent)
        return jnp.stack([controls[0], -y, x, 0.0])

    def _axes(self, public: Array, tangent: Array) -> list[Array]:
        return [public[2], jnp.sum(public[3:5] * _outward(tangent))]

    def _public(self, position: Array, tangent: Array, own: list[Array]) -> Array:
        along = self.vehicle.constants["cruise_speed"] * _outward(tangent + jnp.pi / 2)
        velocity, level = along + own[1] * _outward(tangent), jnp.zeros(8).at[1].set(1.0)
        return jnp.concatenate([position, own[0][None], velocity, level])


def make_chart(vehicle: Any) -> Chart:
    """A grid from the lane to the goal, whose cells are a step of the model long."""
    assert isinstance(vehicle, Lake | Room)
    c = {name: float(value) for name, value in vehicle.constants.items()}
    offset = float(jax.jit(geometry.locate)(vehicle.lane, vehicle.goal[:2]).offset)
    length, radius = float(vehicle.lane.arc[-1]), c["goal_radius"]

    def between(one: float, other: float, margin: float, cells: int) -> tuple[float, float, int]:
        return min(one, other) - margin, max(one, other) + margin, cells

    if isinstance(vehicle, Lake):
        kind: type[Chart] = LakeChart
        hold, levels = 2, (_levels(1.5, 3), _levels(6, 9))
        axes = [between(0, offset, radius, 15), (-1.4, 1.4, 7)]
    else:
        kind, hold, levels = RoomChart, 3, (_levels(6, 7), _levels(7.2, 9))
        height = between(c["altitude"], float(vehicle.goal[2]), radius / 2, 5)
        axes = [between(0, offset, radius, 10), height, (-0.75, 0.75, 3)]
    arcs = int(np.clip(length / (hold * c["cruise_speed"] * c["step_seconds"]), 16, 96))
    low, high, shape = zip((0.0, length, arcs), *axes, strict=True)
    return kind(vehicle, jnp.array(low), jnp.array(high), shape, hold, levels)


def _levels(largest: float, count: int) -> tuple[float, ...]:
    return tuple(np.linspace(-largest, largest, count).tolist())


def _outward(tangent: Array) -> Array:
    return jnp.stack([jnp.sin(tangent), -jnp.cos(tangent)])
