"""A vehicle's state on a coarse grid along its lane, for a planner that needs a finite model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl.scenarios.vehicles import geometry

Axis = tuple[float, float, int]  # From, to, and the number of cells.


class Chart(struct.PyTreeNode):
    """Its axes are the arc, the outward offset and the vehicle's own. Edge cells have no end."""

    vehicle: Any
    low: Array
    high: Array
    shape: tuple[int, ...] = struct.field(pytree_node=False)
    hold: int = struct.field(pytree_node=False)  # Steps that make one step of the model.
    levels: tuple[tuple[float, ...], ...] = struct.field(pytree_node=False)  # Of each control.

    @classmethod
    def create(
        cls,
        vehicle: Any,
        hold: int,
        offsets: int,
        own: list[Axis],
        controls: list[tuple[float, int]],
    ) -> "Chart":
        """A grid from the lane to the goal, whose cells are a step of the model long.

        Each of the `controls` is its largest size and its number of levels.
        """
        c = {name: float(value) for name, value in vehicle.constants.items()}
        offset = float(jax.jit(geometry.locate)(vehicle.lane, vehicle.goal[:2]).offset)
        length, across = float(vehicle.lane.arc[-1]), between(0, offset, c["goal_radius"], offsets)
        arcs = int(np.clip(length / (hold * c["cruise_speed"] * c["step_seconds"]), 16, 96))
        low, high, shape = zip((0.0, length, arcs), across, *own, strict=True)
        levels = tuple(tuple(np.linspace(-most, most, count).tolist()) for most, count in controls)
        return cls(vehicle, jnp.array(low), jnp.array(high), shape, hold, levels)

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
        return self._public(point + offset * outward(bearing.tangent), bearing.tangent, own)

    def spread(self, public: Array, controls: Array) -> Array:
        """The shift of every action that the controls stand for; it keeps their length."""
        return controls

    def _axes(self, public: Array, tangent: Array) -> list[Array]:
        raise NotImplementedError

    def _public(self, position: Array, tangent: Array, own: list[Array]) -> Array:
        raise NotImplementedError


def between(one: float, other: float, margin: float, cells: int) -> Axis:
    return min(one, other) - margin, max(one, other) + margin, cells


def outward(tangent: Array) -> Array:
    return jnp.stack([jnp.sin(tangent), -jnp.cos(tangent)])
