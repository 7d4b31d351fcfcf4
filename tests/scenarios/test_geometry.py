import jax
import numpy as np
import pytest
import shapely

from tomrl.scenarios.vehicles import geometry


def star(count, rng):
    """A closed path with uneven edges and bends both ways."""
    angle = np.sort(rng.uniform(0, 2 * np.pi, count))
    radius = 40 + 8 * np.sin(3 * angle) + rng.uniform(0, 20 / count, count)
    return (radius * [np.cos(angle), np.sin(angle)]).T, angle


@pytest.mark.parametrize("count", [5, 64, 127, 700])
def test_lanes_and_shores_of_any_size_agree_with_shapely(count):
    rng = np.random.default_rng(count)
    points, phase = star(count, rng)
    lane, ring = geometry.make_lane(points, phase), shapely.LinearRing(points)
    near = points[rng.integers(count, size=1000)] + rng.normal(size=(1000, 2)) * 0.3
    places = np.vstack([near, rng.uniform(-90, 90, (2000, 2))]).astype(np.float32)
    found, each = (
        jax.jit(jax.vmap(geometry.locate, (None, 0)))(lane, places),
        shapely.points(places),
    )
    np.testing.assert_allclose(np.abs(found.offset), ring.distance(each), 1e-4, 1e-3)
    feet = shapely.line_interpolate_point(ring, np.asarray(found.arc))
    np.testing.assert_allclose(shapely.distance(feet, each), ring.distance(each), 1e-4, 1e-3)
    inside = jax.vmap(geometry.contains, (None, 0))(points.T.astype(np.float32), places)
    np.testing.assert_array_equal(inside, shapely.Polygon(points).contains(each))


@pytest.mark.parametrize("count", [0, 3, 9])
def test_a_move_touches_the_circles_that_shapely_finds(count):
    rng = np.random.default_rng(count)
    circles, moves = rng.uniform(0.5, 9, (count, 3)) * [1, 1, 0.2], rng.uniform(0, 9, (500, 2, 2))
    found = jax.vmap(geometry.touches, (None, 0, 0))(circles, moves[:, 0], moves[:, 1])
    gaps = shapely.distance(shapely.linestrings(moves)[:, None], shapely.points(circles[:, :2]))
    np.testing.assert_array_equal(found, (gaps <= circles[:, 2]).any(axis=1))
