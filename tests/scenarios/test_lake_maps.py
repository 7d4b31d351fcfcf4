"""Maps that hold more than one plain outline. Every lake is 120 m by 80 m."""

import io
import json
import zipfile

import numpy as np
import pyproj
import pytest

from tomrl.errors import InputError
from tomrl.scenarios.marine import outline

HOME = (-37.8, 145.0)


def box(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north), (west, south)]


LAKE, WEST, EAST = box(-60, -40, 60, 40), box(-60, -40, 0, 40), box(0, -40, 60, 40)
ISLAND = box(-5, -10, 5, 0)
WHOLE, WITH_ISLAND = (9600, 0), (9500, 1)


def degrees(points, home=HOME):
    return [list(outline.plane(home)(x, y, inverse=True)) for x, y in points]


def feature(kind, coordinates, name="", **tags):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": {"name": name, **tags}, "geometry": geometry}


def area(points, name="", **tags):
    return feature("Polygon", [degrees(points)], name, **tags)


def line(points, name=""):
    return feature("LineString", degrees(points), name)


def read(folder, content, goal=(-30, 20), home=HOME):
    """The area of the water and the number of islands."""
    if isinstance(content, list):
        content = {"type": "FeatureCollection", "features": content}
    content = json.dumps(content) if isinstance(content, dict) else content
    (folder / "map").write_bytes(content if isinstance(content, bytes) else content.encode())
    water = outline.read_outline(folder / "map", np.array(degrees([goal], home)[0][::-1])).polygon
    return pytest.approx((water.area, len(water.interiors)), rel=2e-4)


TILES = [area(box(x, y, x + 40, y + 40)) for x in (-60, -20, 20) for y in (-40, 0)]
MAPS = {
    "halves": ([area(WEST), area(EAST)], WHOLE),
    "named halves": ([area(WEST, "West basin"), area(EAST, "Lake, east")], WHOLE),
    "numbered halves": ([area(WEST, "part 1"), area(box(0.2, -40, 60, 40), "part 2")], WHOLE),
    "overlapping halves": ([area(WEST), area(box(-10, -40, 60, 40))], WHOLE),
    "tiles": (TILES, WHOLE),
    "island on a seam": ([area(ISLAND), area(WEST), area(EAST)], WITH_ISLAND),
    "arcs": ([line(LAKE[:3], "water"), line(LAKE[2:])], WHOLE),
    "arcs in any order": ([line(LAKE[2:4]), line(LAKE[:3][::-1]), line(LAKE[3:])], WHOLE),
    "arcs left open": ([line(LAKE[1:4]), line(LAKE[:2])], WHOLE),
    "island": ([area(LAKE), area(ISLAND)], WITH_ISLAND),
    "named island": ([area(LAKE, "Pond"), area(ISLAND, "Pond island")], WITH_ISLAND),
    "foreign island": ([area(LAKE, "Lago"), area(ISLAND, "Isola")], WITH_ISLAND),
    "tagged like the lake": ([area(LAKE, "water 1"), area(ISLAND, "water 2")], WITH_ISLAND),
    "island path": ([area(LAKE), line(ISLAND)], WITH_ISLAND),
    "island arcs": ([area(LAKE), line(ISLAND[:3]), line(ISLAND[2:])], WITH_ISLAND),
    "open paths": ([line(LAKE[:4]), line(ISLAND[:4])], WITH_ISLAND),
    "shore path": ([line(LAKE), area(ISLAND)], WITH_ISLAND),
    "drawn twice": ([line(LAKE), area(LAKE[::-1]), area(ISLAND), area(ISLAND)], WITH_ISLAND),
    "rings inside out": ([feature("Polygon", [degrees(ISLAND), degrees(LAKE)])], WITH_ISLAND),
    "halves as rings": ([feature("Polygon", [degrees(WEST), degrees(EAST)])], WHOLE),
    "pier": ([area(LAKE), area(box(20, -50, 22, -30), "Pier")], (9580, 0)),
    "park": ([area(box(-99, -99, 99, 99), "Long Island"), area(LAKE)], WHOLE),
    "nested tags": ([area(box(-99, -99, 99, 99)), area(LAKE, tags={"natural": "water"})], WHOLE),
    "goal area": ([area(LAKE, "Lake"), area(box(-35, 15, -25, 25))], WHOLE),
    "another lake": ([area(LAKE), area(box(70, -40, 99, 40)), area(box(60, 40, 65, 45))], WHOLE),
}


@pytest.mark.parametrize("name", MAPS)
def test_every_shape_takes_its_part(tmp_path, caplog, name):
    features, expected = MAPS[name]
    assert read(tmp_path, features) == expected == read(tmp_path, features[::-1])
    assert not caplog.text


@pytest.mark.parametrize(
    "other",
    [
        line([(-50, 0), (0, 5), (50, 0)], "Tuesday"),
        line(ISLAND, "Tuesday patrol"),
        area(box(60, -40, 99, 40), "Tuesday wood"),
        area(box(60, -5, 999, 5), "Tuesday", natural="water", water="river"),
    ],
)
def test_a_shape_that_is_left_out_is_named(tmp_path, caplog, other):
    assert read(tmp_path, [area(LAKE, "Lake"), other]) == WHOLE
    assert "Tuesday" in caplog.text


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ([area(WEST, "Ovest"), area(EAST, "Est")], "'Est'.* more of the lake or land"),
        ([area(LAKE), area(box(20, -40, 22, -30))], "more of the lake or land"),
        ([line(LAKE[2:]), line([(-57, -40), (60, -40), (60, 37)])], "ends 3.0 m from"),
        ([area(LAKE), area(box(-35, 15, -25, 25))], "lies in 2 of them"),
        ([area(LAKE), area(box(-35, 15, -25, 25), "islet")], "the goal lies on an island"),
    ],
)
def test_an_ambiguous_map_is_refused(tmp_path, features, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, features)


def test_the_goal_may_lie_on_a_seam(tmp_path):
    assert read(tmp_path, [area(WEST), area(EAST)], goal=(0, 20)) == WHOLE


def test_a_lake_cut_at_the_antimeridian_is_whole(tmp_path):
    home = (-16.8, 180.0)
    halves = [
        [[[sign * abs(east), north] for east, north in degrees(half, home)]]
        for sign, half in ((1, WEST), (-1, EAST))
    ]
    assert read(tmp_path, [feature("MultiPolygon", halves)], home=home) == WHOLE


def listed(points, form="{},{}", between=" "):
    return between.join(form.format(*point) for point in degrees(points))


def placemark(points, kind="LineString"):
    shape = f"<{kind}><coordinates>{listed(points)}</coordinates></{kind}>"
    return f"<Placemark><MultiGeometry>{shape}</MultiGeometry></Placemark>"


def kmz(*documents):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for number, text in enumerate(documents):
            archive.writestr(f"{number}.kml", f'<?xml version="1.0"?><kml>{text}</kml>')
    return packed.getvalue()


def track(points):
    marks = listed(points, '<trkpt lon="{}" lat="{}"/>', "")
    return f"<trk><trkseg>{marks}</trkseg></trk>"


FORMATS = {
    "KML": f"<kml>{placemark(LAKE, 'LinearRing')}{placemark(ISLAND)}</kml>",
    "undeclared prefixes": f'<k:kml xsi:a="b">{placemark(LAKE)}<gx:x/>{placemark(ISLAND)}</k:kml>',
    "KMZ": kmz(placemark(LAKE), placemark(ISLAND)),
    "GPX": f"<gpx>{track(LAKE[:3])}{track(ISLAND)}{track(LAKE[2:])}</gpx>",
    "WKT": "".join(f"POLYGON (({listed(each, '{} {}', ',')}))\n" for each in (LAKE, ISLAND)),
    "CSV": "lon,lat\n" + listed(LAKE + ISLAND, between="\n"),
    "points": listed(LAKE + ISLAND, "{1} {0}", "\n"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_an_island_in_each_format(tmp_path, name):
    assert read(tmp_path, FORMATS[name]) == WITH_ISLAND


def test_an_inclusion_zone_is_never_an_island(tmp_path):
    zones = [{"polygon": [point[::-1] for point in degrees(each)]} for each in (LAKE, ISLAND)]
    assert read(tmp_path, {"geoFence": {"polygons": zones}}) == WHOLE


@pytest.mark.parametrize("code", [4283, 7844, 4203, 28355, 3857])
def test_a_map_is_converted_from_its_own_system(tmp_path, code):
    """4203 is a datum of 1984, which puts this lake 200 m from where WGS 84 does."""
    convert = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform
    ring = [convert(*point) for point in degrees(LAKE)]
    system = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}
    assert read(tmp_path, feature("Polygon", [ring]) | {"crs": system}) == WHOLE
    text = ",".join(f"{x} {y}" for x, y in ring)
    assert read(tmp_path, f"SRID={code};POLYGON (({text}))") == WHOLE
