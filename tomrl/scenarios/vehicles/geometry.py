"""Plane geometry for compiled code. Polygons are anticlockwise, in metres, and not closed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray


class Lane(NamedTuple):
    """A closed path, with one entry for each vertex and the edge that leaves it."""

    x: Array
    y: Array
    dx: Array
    dy: Array
    reach: Array  # 1 / (dx² + dy²)
    arc: Array  # Distance along the lane, with the whole length as one more entry.
    tangent: Array  # Heading of the lane, unwrapped, with the first vertex again at the end.
    phase: Array  # φ, from 0 to 2π, likewise.


class Bearing(NamedTuple):
    """A position relative to its nearest point on a lane."""

    offset: Array  # Outward is positive.
    tangent: Array
    arc: Array


def make_lane(points: NDArray[np.float64], phase: NDArray[np.float64]) -> Lane:
    """The tangent at a vertex bisects its edges, so that it turns smoothly along the lane."""
    edges = np.roll(points, -1, axis=0) - points
    directions = np.arctan2(edges[:, 1], edges[:, 0])
    around = np.unwrap(np.concatenate([directions[-1:], directions, directions[:1]]))
    arc = np.concatenate([[0], np.cumsum(np.hypot(*edges.T))])
    reach, tangent = 1 / np.maximum(np.sum(edges**2, axis=1), 1e-12), (around[1:] + around[:-1]) / 2
    columns = (*points.T, *edges.T, reach, arc, tangent, [*phase, 2 * np.pi])
    return Lane(*(jnp.asarray(np.asarray(column, np.float32)) for column in columns))


def wrap_angle(angle: Array) -> Array:
    """The same angle within -π..π."""
    return angle - 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))


def locate(lane: Lane, position: Array) -> Bearing:
    edges = lane.dx, lane.dy, lane.reach
    distance, _ = _to_segment(position[0] - lane.x, position[1] - lane.y, *edges)
    # Two plain reductions are several times faster than argmin on a CPU.
    indices = np.arange(distance.size, dtype=np.float32)
    nearest = distance <= jnp.min(distance) * (1 + 1e-6)
    i = jnp.min(jnp.where(nearest, indices, indices[-1])).astype(jnp.int32)
    x, y = position[0] - lane.x[i], position[1] - lane.y[i]
    squared, along = _to_segment(x, y, *(column[i] for column in edges))
    tangent = lane.tangent[i] + along * (lane.tangent[i + 1] - lane.tangent[i])
    side = (x - along * lane.dx[i]) * jnp.sin(tangent) - (y - along * lane.dy[i]) * jnp.cos(tangent)
    arc = lane.arc[i] + along * (lane.arc[i + 1] - lane.arc[i])
    return Bearing(jnp.sign(side) * jnp.sqrt(squared), tangent, arc)


def at_phase(lane: Lane, phase: Array) -> tuple[Array, Bearing]:
    """The point of the lane at φ. `jnp.interp` would do, but its search has no ONNX form."""
    phase %= 2 * jnp.pi
    i = jnp.sum(lane.phase[1:-1] <= phase)
    along = (phase - lane.phase[i]) / (lane.phase[i + 1] - lane.phase[i])

    def read(column: Array) -> Array:
        return column[i] + along * (column[i + 1] - column[i])

    point = jnp.stack([read(jnp.append(axis, axis[0])) for axis in (lane.x, lane.y)])
    return point, Bearing(jnp.zeros(()), read(lane.tangent), read(lane.arc))


def lead(lane: Lane, bearing: Bearing, due: Array) -> Array:
    """How far along the lane `bearing` is ahead of the arc `due`, the short way round."""
    scale = 2 * jnp.pi / lane.arc[-1]
    return wrap_angle(scale * (bearing.arc - due)) / scale


def contains(polygon: Array, position: Array) -> Array:
    """Whether `position` is inside `polygon[2, N]`, by counting crossings of a ray."""
    x, y = polygon
    next_x, next_y = jnp.roll(polygon, -1, axis=1)
    straddles = (y > position[1]) != (next_y > position[1])
    left = (next_x - x) * (position[1] - y) > (next_y - y) * (position[0] - x)
    return jnp.sum(straddles & (left == (next_y > y)), dtype=jnp.float32).astype(int) % 2 == 1


def touches(circles: Array, origin: Array, end: Array) -> Array:
    """Whether the straight move from `origin` to `end` meets any row (x, y, radius)."""
    (dx, dy), (x, y) = (end - origin)[:2], (circles[:, :2] - origin[:2]).T
    squared, _ = _to_segment(x, y, dx, dy, 1 / jnp.maximum(dx**2 + dy**2, 1e-12))
    return jnp.any(squared <= circles[:, 2] ** 2)


def crosses(edges: Array, origin: Array, end: Array) -> Array:
    """Whether the straight move from `origin` to `end` meets any of `edges[4, N]`."""
    (x, y), (next_x, next_y) = edges[:2] - origin[:, None], edges[2:] - origin[:, None]
    east, north = end - origin
    straddles = (east * y > north * x) != (east * next_y > north * next_x)
    before = x * next_y - y * next_x
    after = (x - east) * (next_y - north) - (y - north) * (next_x - east)
    return jnp.any(straddles & (before * after <= 0))


def _to_segment(x: Array, y: Array, dx: Array, dy: Array, reach: Array) -> tuple[Array, Array]:
    """Squared distance from (x, y) to the segment from 0 to (dx, dy), and how far along that is."""
    along = jnp.clip((x * dx + y * dy) * reach, 0.0, 1.0)
    return (x - along * dx) ** 2 + (y - along * dy) ** 2, along
