"""A table or an outline, written again in any dialect, reads the same or is refused by name."""

import csv
import functools
import io
import json
import operator
import random
import zipfile

import numpy as np
import pytest

from tomrl.errors import InputError
from tomrl.scenarios import registry
from tomrl.scenarios.look_log import read_looks
from tomrl.scenarios.marine import outline

MARINE, ORIGIN = registry.find("marine"), (-41.3, 174.8)
DEGREE = np.pi / 180
UNITS = {
    "x": {"": 1, "m": 1, "ft": 0.3048, "cm": 0.01},
    "heading": {"": 1, "rad": 1, "deg": DEGREE},
    "speed": {"": 1, "knots": 1852 / 3600, "km/h": 1 / 3.6, "mph": 0.44704, "cm/s": 0.01},
    "torque": {"": 1, "Nm": 1, "N m": 1, "lbf ft": 1.3558179},
}
UNITS |= {"y": UNITS["x"], "steering": UNITS["heading"]}


def lap(count=24):
    """Looks at a boat on the lane, six steps apart, as columns."""
    phase = np.linspace(0, 2 * np.pi, count, endpoint=False)
    heading = np.arctan2(20 * np.cos(phase), -30 * np.sin(phase))
    values = 30 * np.cos(phase), 20 * np.sin(phase), heading, 0.6 + 0 * phase, 50 + phase, heading
    return dict(zip([*MARINE.columns[0], *MARINE.columns[1]], values, strict=True))


def assert_is_the_lap(log, columns=6):
    found, wanted = np.hstack([log.state, log.action]), np.transpose([*lap().values()])[:, :columns]
    error = found - wanted
    error[:, 2::3] = np.angle(np.exp(1j * error[:, 2::3]))
    np.testing.assert_allclose(error, 0, atol=0.02)
    assert np.diff(log.step).tolist() == [6] * 23


def in_a_dialect(draw):
    label, comma = draw.choice(["7", "#7", "boat A", "=1+1", "max"]), draw.random() < 0.4
    columns = {"episode": [label] * 24, "step": [str(6 * i) for i in range(24)]}
    compass, joint = draw.random() < 0.3, draw.choice(["{} ({})", "{} [{}]", "{}_{}", "{} in {}"])
    for name, values in lap().items():
        unit, size = draw.choice(list(UNITS[name].items()))
        values = np.pi / 2 - values if compass and "rad" in UNITS[name] else values
        cells = [f"{value / size:.3f}".replace(".", ",."[not comma]) for value in values]
        columns[joint.format(name, unit) if unit else name] = cells
    if draw.random() < 0.5:
        columns["notes"] = [draw.choice(["", "ok", 'a "b", c', "two\nlines"]) for _ in range(24)]
    names = draw.sample(list(columns), len(columns))
    rows = draw.sample([[columns[name][i] for name in names] for i in range(24)], 24)
    extras = [[], ["# recalibrated, at 9"], rows[0]]
    for extra in draw.sample(extras, draw.randrange(4)):
        rows.insert(draw.randrange(1, 24), extra)
    rows += [["Total", *["1"] * (len(names) - 1)]] * (names[0] == "episode" and draw.random() < 0.7)
    title = [["Patrol of 3 May, by x and y"], []] * (draw.random() < 0.3)
    text, case = io.StringIO(), draw.choice([str, str.upper, str.title])
    csv.writer(
        text,
        delimiter=draw.choice(",;\t|"),
        lineterminator=draw.choice(["\n", "\r\n"]),
        quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows([*title, list(map(case, names)), *rows])
    return text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), label


@pytest.mark.parametrize("seed", range(3))
def test_a_log_of_looks(seed, tmp_path):
    draw, path = random.Random(seed), tmp_path / "log.csv"
    for _ in range(25):
        content, label = in_a_dialect(draw)
        path.write_bytes(content)
        log = read_looks(path, MARINE, [])
        assert list(map(str, log.labels)) == [label], content
        assert_is_the_lap(log)


def test_a_log_that_is_cut_anywhere_is_read_in_part_or_refused_by_name(tmp_path):
    draw, path, refused = random.Random(0), tmp_path / "log.csv", 0
    for _ in range(40):
        content = in_a_dialect(draw)[0]
        path.write_bytes(content[: draw.randrange(len(content))])
        try:
            assert len(read_looks(path, MARINE, []).step) <= 24
        except InputError as error:
            refused += 1
            assert str(error).startswith(str(path))
    assert refused > 20


def fixes():
    """Time of day, latitude, longitude, speed and compass course."""
    x, y, heading, speed, *_ = lap().values()
    longitude, latitude = outline.plane(ORIGIN)(x, y, inverse=True)
    clock = [f"10:{12 * i // 60:02}:{12 * i % 60:02}" for i in range(24)]
    return zip(clock, latitude, longitude, speed, (90 - heading / DEGREE) % 360, strict=True)


def as_nmea(clock, latitude, longitude, speed, course):
    south, east = (f"{int(abs(x))}{abs(x) % 1 * 60:09.6f}" for x in (latitude, longitude))
    body = (
        f"GPRMC,{clock.replace(':', '')},A,{south},S,{east},E,{speed * 1.94384},{course},030526,,"
    )
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\n$GPGSV,1,1,00*79\n"


GPS_LOGS = {
    "csv": ("Time,Lat,Lon,SOG (m/s),COG\n", "{},{},{},{},{}\n".format, ""),
    "sides": (
        "time;latitude;longitude;speed;heading\n",
        lambda t, a, b, *rest: "{};41°{:.6f}'S;{} E;{};{}\n".format(t, (-a - 41) * 60, b, *rest),
        "",
    ),
    "gpx": (
        '<gpx xmlns="http://www.topografix.com/GPX/1/0"><trk><trkseg>',
        '<trkpt lat="{1}" lon="{2}"><time>2026-05-03T{0}Z</time><speed>{3}</speed>'
        "<course>{4}</course></trkpt>".format,
        "</trkseg></trk></gpx>",
    ),
    "nmea": ("", as_nmea, ""),
}


@pytest.mark.parametrize("kind", GPS_LOGS)
def test_a_gps_log(kind, tmp_path):
    head, row, tail = GPS_LOGS[kind]
    (tmp_path / "log").write_text(head + "".join(row(*fix) for fix in fixes()) + tail)
    assert_is_the_lap(read_looks(tmp_path / "log", MARINE, ORIGIN), columns=4)


def test_a_fast_logger_gives_the_fix_nearest_each_step(tmp_path):
    rows = "".join(f"{i / 5 + 900},{i / 10},20,0,0.5\n" for i in range(51))
    (tmp_path / "log").write_text(f"time,x,y,heading,speed\n{rows}")
    log = read_looks(tmp_path / "log", MARINE, [])
    assert log.step.tolist() == log.state[:, 0].tolist() == [0, 1, 2, 3, 4, 5]
    assert "rows between two steps (45)" in log.account["reading"]


SHORE = [(-41.3, 174.8), (-41.30005, 174.801), (-41.2995, 174.8011), (-41.2994, 174.8001)]
ISLAND = [(-41.2998, 174.8004), (-41.2998, 174.8005), (-41.2997, 174.8005)]
ELSEWHERE = [(a + 0.01, b) for a, b in SHORE]


def listed(ring, form, between):
    return between.join(form.format(*point) for point in ring)


def as_geojson(rings, draw):
    areas = [[[[b, a, 0] for a, b in ring] for ring in each] for each in ([ELSEWHERE], rings)]
    features = [
        {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": a}} for a in areas
    ]
    whole = {"type": "MultiPolygon", "coordinates": areas}
    return json.dumps(draw.choice([whole, {"type": "FeatureCollection", "features": features}]))


def as_kml(rings, draw):
    form, between = draw.choice(["{1},{0}", "{1}, {0}, 0"]), draw.choice([" ", "\n\t"])
    sides = (
        f"<{side}BoundaryIs><LinearRing><coordinates>{listed(ring, form, between)}</coordinates>"
        f"</LinearRing></{side}BoundaryIs>"
        for side, ring in zip(("outer", "inner"), rings, strict=False)
    )
    return f'<kml xmlns="urn:kml"><Placemark><Polygon>{"".join(sides)}</Polygon></Placemark></kml>'


def as_kmz(rings, draw):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("doc.kml", as_kml(rings, draw))
    return packed.getvalue()


def as_wkt(rings, draw):
    parts = (f"({listed([*ring, ring[0]], '{1} {0}', ', ')})" for ring in rings)
    return f"POLYGON ({', '.join(parts)})"


def as_plan(rings, draw):
    zones = [{"inclusion": not index, "polygon": ring} for index, ring in enumerate(rings)]
    return json.dumps({"fileType": "Plan", "geoFence": {"polygons": zones}})


def as_waypoints(rings, draw):
    form = "1\t0\t3\t{}\t{}\t0\t0\t0\t{{}}\t{{}}\t0\t1\n".format
    items = (listed(ring, form(5001 + index, len(ring)), "") for index, ring in enumerate(rings))
    return f"QGC WPL 110\n{''.join(items)}"


def as_osmosis(rings, draw):
    form = "   {1:.8E}   {0:.8E}\n"
    parts = (f"{'!' * index}1\n{listed(ring, form, '')}END\n" for index, ring in enumerate(rings))
    return f"lake\n{''.join(parts)}END\n"


def as_points(rings, draw):
    forms = [("# saved\n", "{} {}"), ("", "{1},{0}"), ("no;Lng (°);Lat (°)\n", "1;{1};{0}")]
    head, form = draw.choice(forms)
    return head + listed(rings[0], form, "\r\n")


def as_gpx(rings, draw):
    points = listed(rings[0], '<rtept lat="{}" lon="{}"/>', "")
    return f"<gpx><rte>{points}</rte></gpx>"


WITH_ISLANDS = as_geojson, as_kml, as_kmz, as_wkt, as_plan, as_waypoints, as_osmosis


@pytest.mark.parametrize("write", [*WITH_ISLANDS, as_points, as_gpx])
def test_an_outline(write, tmp_path):
    def lake(content):
        (tmp_path / "map").write_bytes(content if isinstance(content, bytes) else content.encode())
        return registry.find(str(tmp_path / "lake.toml"))

    (tmp_path / "lake.toml").write_text('outline = "map"\ngoal = {lat = -41.2996, lon = 174.8008}')
    draw, rings = random.Random(write.__name__), [SHORE, *[ISLAND] * (write in WITH_ISLANDS)]
    clean = lake(as_wkt(rings, draw))
    assert len(clean.islands) == len(rings) - 1
    for _ in range(6):
        turned = [(ring * 2)[(n := draw.randrange(3)) : n + len(ring)] for ring in rings]
        turned = [ring[:: draw.choice([1, -1])] for ring in turned]
        turned = [ring + ring[: draw.randrange(2)] for ring in turned]
        content = write(turned, draw)
        assert lake(content).digest() == clean.digest()
        try:
            lake(content[: draw.randrange(len(content))])
        except InputError as error:
            assert str(error).startswith(str(tmp_path))
