"""The shapes of a map as whole figures in the plane, however the file has cut or packed them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tomrl.files.shapes import Ring, Shape

TOUCHING = 0.5  # m. Ends and edges that are closer than this meet.
_DEGREE = 111_000.0  # m


class Figure(NamedTuple):
    """Lengths are rough metres from the goal, which is enough to tell what touches what."""

    shape: Shape
    area: shapely.Geometry  # Inside its outline, holes included.
    line: shapely.LineString  # That outline as drawn.
    closed: bool  # False for a line that does not come back near its start, or crosses itself.

    @property
    def ends(self) -> shapely.Geometry:
        return self.line.boundary


def figures(shapes: list[Shape], goal: NDArray[np.float64]) -> list[Figure]:
    """Lines that meet end to end are joined, and a figure that is drawn twice is kept once."""
    found: dict[bytes, Figure] = {}
    parts = [part for shape in shapes for part in _unpacked(shape, goal)]
    for shape in sorted(_joined(parts, goal), key=lambda shape: not shape.area):
        points, area = _metres(shape.rings[0], goal), area_of(shape.rings[0], goal)
        line = shapely.LineString(points if len(points) > 1 else points[[0, 0]])
        returns = np.hypot(*(points[0] - points[-1])) <= line.length / 10 and line.is_simple
        figure = Figure(shape, area, line, bool(area.area and (shape.area or returns)))
        first = found.setdefault(key := (area if area.area else line).normalize().wkb, figure)
        if first is not figure:
            rings = [*first.shape.rings, *shape.rings[1:]]
            label = " ".join(dict.fromkeys([first.shape.label, shape.label])).strip()
            found[key] = first._replace(shape=Shape(rings, label, first.shape.area))
    return list(found.values())


def area_of(ring: Ring, goal: NDArray[np.float64]) -> shapely.Geometry:
    """A ring that crosses itself counts as its convex hull. To untangle it could take hours."""
    if len(points := _metres(ring, goal)) < 3:
        return shapely.Polygon()
    return area if (area := shapely.Polygon(points)).is_valid else area.convex_hull


def welded(areas: list[shapely.Geometry]) -> shapely.Geometry:
    """Their union, without the slivers that rounding leaves along a seam."""
    grown = shapely.union_all(areas).buffer(0.6 * TOUCHING, join_style="mitre")
    return grown.buffer(-0.6 * TOUCHING, join_style="mitre")


def _metres(ring: Ring, goal: NDArray[np.float64]) -> NDArray[np.float64]:
    """Measured by way of the first point, so that a ring across the 180th meridian stays whole."""
    first = ring.degrees[0]
    offsets = (ring.degrees - first + 180) % 360 + (first - goal + 180) % 360 - 360
    return np.asarray(np.round(offsets * _DEGREE * [1, np.cos(np.radians(goal[0]))], 6))


def _unpacked(shape: Shape, goal: NDArray[np.float64]) -> Iterator[Shape]:
    """Outlines that follow a closed one in a list of points, or that pose as its holes."""
    (shell, *others), holes = _loops(shape.rings[0]), shape.rings[1:]
    rings, whole = [shell], area_of(shell, goal)
    for hole in holes:
        area = area_of(hole, goal)
        inside = whole.intersection(area).area > 0 and not area.covers(whole)
        (rings if inside else others).append(hole)
    yield shape._replace(rings=rings)
    yield from (shape._replace(rings=[ring]) for ring in others)


def _loops(ring: Ring) -> list[Ring]:
    """A new ring begins wherever the list has returned to the last one's first point."""
    points, starts, seen = list(map(tuple, ring.degrees.tolist())), [0], set()
    for row, point in enumerate(points[:-3]):
        seen.add(point)
        if len(seen) > 2 and point == points[starts[-1]]:
            starts.append(row + 1)
            seen.clear()
    spans = map(slice, starts, [*starts[1:], None])
    return [Ring(ring.degrees[span], ring.noun, ring.numbers[span]) for span in spans]


def _joined(shapes: list[Shape], goal: NDArray[np.float64]) -> Iterator[Shape]:
    """A line's end is joined to the one other end that it meets; where three meet, none is."""
    lines, ends = list[Shape](), list[NDArray[np.float64]]()  # Line i has ends 2i and 2i + 1.
    for shape in shapes:
        first, last = _metres(shape.rings[0], goal)[[0, -1]]
        if shape.area or np.hypot(*(first - last)) <= TOUCHING:
            yield shape
        else:
            lines.append(shape)
            ends += [first, last]
    if not lines:
        return
    near = KDTree(ends).query(ends, 3, distance_upper_bound=TOUCHING)[1]
    pairs = (near < len(ends)).sum(axis=1) == 2
    met = {end: int(near[end, :2].sum()) - end for end in np.flatnonzero(pairs).tolist()}
    met = {end: other for end, other in met.items() if other in met}
    left = set(range(len(lines)))
    for start in sorted(range(len(ends)), key=met.__contains__):  # Loose ends begin a chain.
        chain, end = [], start
        while end // 2 in left:
            left.remove(end // 2)
            chain.append((lines[end // 2], -1 if end % 2 else 1))
            end = met.get(end ^ 1, start)
        if len(chain) > 1:
            # Each line begins where the one before ended. So does the first, in a closed chain.
            runs = [line.rings[0].degrees[::way] for line, way in chain]
            points = np.vstack([runs[0], *(run[1:] for run in runs[1:])])
            if start in met:
                points[-1] = points[0]
            label = " ".join(dict.fromkeys(line.label for line, _ in chain))
            yield Shape([Ring(points, "point", range(1, len(points) + 1))], label, area=False)
        elif chain:
            yield chain[0][0]
