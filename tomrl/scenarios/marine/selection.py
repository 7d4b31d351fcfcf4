"""Which shapes of a map are the lake, which are land in it, and which are neither."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.shapes import Ring, Shape
from tomrl.scenarios.marine.figures import TOUCHING, Figure, area_of, figures, welded

MAX_POINTS = 20_000

# Words in a name or a tag.
_LAND = re.compile(r"\b(islands?|islets?|land|pier|jetty|exclusion|keep.?out)\b", re.I)
_LAKE = re.compile(r"\b(water|lake|pond)\b", re.I)  # These outweigh those, as in Long Island Lake.
_WATER = re.compile(r"\b(water|lake|pond|reservoir|shore|loch|lagoon|basin|bay)\b", re.I)
_CHANNEL = re.compile(r"\b(river|canal|stream)\b", re.I)
_PLAN = re.compile(r"\b(route|lane|patrol|ferry|mission|survey|inclusion)\b", re.I)
_GOAL = shapely.Point(0, 0)


class Selection(NamedTuple):
    pieces: list[Shape]  # Of the lake. The first holds the goal.
    land: list[Ring]
    passed_over: list[Shape]  # In the lake or beside it, and yet neither.
    elsewhere: int  # How many lie away from it, or round the goal.


def select(path: Path, shapes: list[Shape], goal: NDArray[np.float64]) -> Selection:
    found = figures(shapes, goal)
    if len(found) == 1:
        return Selection([found[0].shape], [], [], 0)
    chosen = _choose(path, found, goal)
    check_points(path, chosen.shape.rings)
    rest = [figure for figure in found if figure is not chosen]
    _refuse_loose_ends(path, chosen, rest)
    pieces = _pieces(chosen, rest)
    lake = welded([piece.area for piece in pieces])
    reach, shore = lake.buffer(TOUCHING), lake.boundary
    shapely.prepare(reach)
    land, passed_over = list[Ring](), list[Shape]()
    for figure in rest:
        if any(figure is piece for piece in pieces) or not _adjoins(figure, reach):
            continue
        label, inside = figure.shape.label, reach.covers(figure.line)
        named_land = _LAND.search(label) if inside else _is_land(figure)
        named_other = _PLAN.search(label) or (_WATER.search(label) and not _alike(figure, chosen))
        # Where the shore itself is left open, so may an island be.
        encloses = figure.closed or (figure.area.area and inside and not chosen.closed)
        if figure.closed and figure.area.covers(_GOAL):
            if _is_land(figure) and inside and figure.area.area < lake.area:
                land.append(figure.shape.rings[0])  # Otherwise the goal shows that it is water.
        elif named_land and figure.area.area:
            land.append(figure.shape.rings[0])
        elif named_other or not encloses:
            passed_over.append(figure.shape)
        elif inside and shore.distance(figure.line) > TOUCHING:
            land.append(figure.shape.rings[0])
        elif not inside and label and _WATER.search(chosen.shape.label):
            passed_over.append(figure.shape)
        else:
            raise InputError(
                f"{path}: {figure.shape.name} meets the shore of {chosen.shape.name}, which holds "
                "the goal. It could be more of the lake or land: put water in both names, or land "
                "in that one, or remove it"
            )
    elsewhere = len(found) - len(pieces) - len(land) - len(passed_over)
    return Selection([piece.shape for piece in pieces], land, passed_over, elsewhere)


def check_points(path: Path, rings: list[Ring]) -> None:
    if (count := sum(len(ring.degrees) for ring in rings)) > MAX_POINTS:
        raise InputError(f"{path} has {count:,} points; the limit is {MAX_POINTS:,}")


def _choose(path: Path, found: list[Figure], goal: NDArray[np.float64]) -> Figure:
    around = [figure for figure in found if figure.area.covers(_GOAL)]
    tests: list[Callable[[Figure], Any]] = [
        lambda each: not any(area_of(hole, goal).covers(_GOAL) for hole in each.shape.rings[1:]),
        lambda each: each.line.is_simple,
        lambda each: each.closed,
        lambda each: not _is_land(each),
        lambda each: each.shape.area or not _PLAN.search(each.shape.label),
        lambda each: _WATER.search(each.shape.label),
        lambda each: each.shape.area,
    ]
    for test in tests:
        around = list(filter(test, around)) or around
    if len(around) == 1 or (around and all(map(_has_goal_on_edge, around))):
        return around[0]
    raise InputError(
        f"{path} holds {len(found):,} outlines, and the goal lies in {len(around) or 'none'} of "
        "them; it must lie in just one"
        + (". Put water in the lake's name" if around else "")
        + f". Lines join if their ends are within {TOUCHING:g} m"
        * (not around and not all(figure.closed for figure in found))
    )


def _refuse_loose_ends(path: Path, chosen: Figure, rest: list[Figure]) -> None:
    """A straight edge closes an open line, unless another line looks like the rest of the shore."""
    if chosen.shape.area or chosen.ends.is_empty:
        return
    first, last = shapely.get_parts(chosen.ends)
    for figure in rest:
        if figure.shape.area or figure.closed or figure.ends.is_empty:
            continue
        if (gap := figure.ends.distance(chosen.ends)) < first.distance(last) / 4:
            raise InputError(
                f"{path}: the shore is an open line, and {figure.shape.name} ends {gap:.1f} m from "
                f"one of its ends. Lines join where just two ends are within {TOUCHING:g} m of "
                "each other; join them, or close the shore"
            )


def _pieces(chosen: Figure, rest: list[Figure]) -> list[Figure]:
    """The chosen outline, and those of the same water that extend it."""
    left = [
        figure
        for figure in rest
        if figure.closed
        and (_has_goal_on_edge(figure) or not figure.area.covers(_GOAL))
        and (_alike(figure, chosen) or (_is_open_water(figure) and _is_open_water(chosen)))
    ]
    pieces, left = [chosen], sorted(left, key=lambda figure: -figure.area.area)
    while True:
        reach = shapely.union_all([piece.area for piece in pieces]).buffer(TOUCHING)
        shapely.prepare(reach)
        # Largest first, so that an island across a seam is inside by the time that its turn comes.
        beyond = (each for each in left if _adjoins(each, reach) and not reach.covers(each.area))
        if (piece := next(beyond, None)) is None:
            return pieces
        pieces.append(piece)


def _adjoins(figure: Figure, reach: shapely.Geometry) -> bool:
    """Whether it lies in the lake or along its shore. To touch at one corner is not enough."""
    part = figure.area if figure.closed else figure.line
    return bool(
        reach.intersects(part)
        and (reach.covers(part) or reach.intersection(figure.line).length > 4 * TOUCHING)
    )


def _has_goal_on_edge(figure: Figure) -> bool:
    return bool(figure.area.boundary and figure.area.boundary.dwithin(_GOAL, TOUCHING))


def _alike(one: Figure, other: Figure) -> bool:
    """Whether their names and tags differ only in numbers."""
    return len({re.sub(r"[\W\d_]", "", each.shape.label.lower()) for each in (one, other)}) == 1


def _is_land(figure: Figure) -> bool:
    return bool(_LAND.search(figure.shape.label) and not _LAKE.search(figure.shape.label))


def _is_open_water(figure: Figure) -> bool:
    label = figure.shape.label
    return bool(_WATER.search(label)) and not (_is_land(figure) or _CHANNEL.search(label))
