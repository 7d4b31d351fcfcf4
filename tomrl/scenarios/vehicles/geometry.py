"""Plane geometry for compiled code. Polygons are anticlockwise, in metres, and not closed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.elementary import cos_sin

_FOLDS = 4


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
    # These follow from the rest. Were `locate` to derive them, XLA would not share one search
    # between two calls.
    rows: Array  # Each edge's first five entries, then its tangent and arc and their changes.
    earliness: Array  # Whole numbers that fall to 0 along the lane.
    grain: Array  # The squared distance within which edges are told apart most finely.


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
    shape = *points.T, *edges.T, reach
    rows = np.stack([*shape, tangent[:-1], np.diff(tangent), arc[:-1], np.diff(arc)], axis=1)
    parts = *shape, arc, tangent, [*phase, 2 * np.pi], rows
    return Lane._make(
        [
            *(jax.device_put(np.asarray(part, np.float32)) for part in parts),
            jax.device_put(np.arange(len(points), dtype=np.int32)[::-1].copy()),
            jax.device_put(np.asarray((arc[-1] / 32) ** 2, np.float32)),
        ]
    )


def wrap_angle(angle: Array) -> Array:
    """The same angle within -π..π."""
    return angle - 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))


def locate(lane: Lane, position: Array) -> Bearing:
    # An argmin takes a CPU ten times as long as the largest of one integer, which holds an edge's
    # nearness and below that its place. Of two that tie the earlier wins, unless it has ended.
    places, (east, north) = 2 ** (lane.x.size - 1).bit_length(), position

    def rank(earliness: Array, x: Array, y: Array, dx: Array, dy: Array, reach: Array) -> Array:
        x, y = east - x, north - y
        along = (x * dx + y * dy) * reach
        along = jnp.where(along > 0, along, 0.0)
        nearness = lane.grain / (lane.grain + (x - along * dx) ** 2 + (y - along * dy) ** 2)
        level = jnp.where(along < 1, 2**30 // places * nearness, 0.0)
        return level.astype(jnp.int32) * places + earliness

    best = jnp.max(_folded(jnp.maximum, rank, lane.earliness, *lane[:5]))
    x, y, dx, dy, reach, tangent, turn, arc, size = lane.rows[
        lane.x.size - 1 - jax.lax.rem(best, places)
    ]
    x, y = east - x, north - y
    squared, along = _to_segment(x, y, dx, dy, reach)
    cos, sin = cos_sin(tangent := tangent + along * turn)
    side = (x - along * dx) * sin - (y - along * dy) * cos
    return Bearing(jnp.sign(side) * jnp.sqrt(squared), tangent, arc + along * size)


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
    (x, y), (next_x, next_y) = polygon, jnp.roll(polygon, -1, axis=1)
    slope = (next_x - x) / jnp.where(next_y == y, 1.0, next_y - y)

    def crossed(x: Array, y: Array, next_y: Array, slope: Array) -> Array:
        straddles = (y > position[1]) != (next_y > position[1])
        return jnp.where(straddles & (slope * (position[1] - y) > position[0] - x), 1, 0)

    return jax.lax.rem(jnp.sum(_folded(jnp.add, crossed, x, y, next_y, slope)), 2) == 1


def touches(circles: Array, origin: Any, end: Any) -> Array:
    """Whether the straight move from `origin` to `end` meets any row (x, y, radius)."""
    dx, dy = end[0] - origin[0], end[1] - origin[1]
    reach = 1 / jnp.maximum(dx**2 + dy**2, 1e-12)

    def meets(x: Array, y: Array, radius: Array) -> Array:
        return _to_segment(x - origin[0], y - origin[1], dx, dy, reach)[0] <= radius**2

    if len(circles) > _FOLDS:
        return jnp.any(meets(*circles.T))
    return functools.reduce(jnp.logical_or, (meets(*each) for each in circles), jnp.bool_(False))


def within(edges: Array, position: Array, distance: Array) -> Array:
    """Whether `position` is no further than `distance` from any of `edges[4, N]`."""
    (x, y), (dx, dy) = edges[:2], edges[2:] - edges[:2]

    def near(x: Array, y: Array, *edge: Array) -> Array:
        squared = _to_segment(position[0] - x, position[1] - y, *edge)[0]
        return jnp.where(squared <= distance**2, 1, 0)

    reach = 1 / jnp.maximum(dx**2 + dy**2, 1e-12)
    return jnp.sum(_folded(jnp.add, near, x, y, dx, dy, reach)) > 0


def crosses(edges: Array, origin: Array, end: Array) -> Array:
    """Whether the straight move from `origin` to `end` meets any of `edges[4, N]`."""
    (x, y), (next_x, next_y) = edges[:2] - origin[:, None], edges[2:] - origin[:, None]
    east, north = end - origin
    straddles = (east * y > north * x) != (east * next_y > north * next_x)
    before = x * next_y - y * next_x
    after = (x - east) * (next_y - north) - (y - north) * (next_x - east)
    return jnp.any(straddles & (before * after <= 0))


def _folded(join: Callable[..., Array], term: Callable[..., Array], *columns: Array) -> Array:
    """The `term` of every row, joined into a quarter as many, which then fit a CPU's caches."""
    count = columns[0].size
    size = -(-count // _FOLDS)
    parts = [jnp.pad(c, (0, _FOLDS * size - count)).reshape(_FOLDS, size) for c in columns]
    real = np.arange(_FOLDS * size).reshape(_FOLDS, size) < count
    terms = (term(*(part[n] for part in parts)) for n in range(_FOLDS))
    masked = (t if r.all() else jnp.where(r, t, 0) for t, r in zip(terms, real, strict=True))
    return functools.reduce(join, masked)


def _to_segment(x: Array, y: Array, dx: Array, dy: Array, reach: Array) -> tuple[Array, Array]:
    """Squared distance from (x, y) to the segment from 0 to (dx, dy), and how far along that is."""
    along = jnp.clip((x * dx + y * dy) * reach, 0.0, 1.0)
    return (x - along * dx) ** 2 + (y - along * dy) ** 2, along
