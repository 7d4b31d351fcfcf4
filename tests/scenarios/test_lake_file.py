import json

import jax
import numpy as np
import pytest
import shapely

import tomrl
from tomrl.bridge.fence import Fence
from tomrl.errors import InputError
from tomrl.scenarios import registry
from tomrl.scenarios.marine import outline
from tomrl.scenarios.vehicles import geometry

# About 60 m east by 44 m north, anticlockwise.
CORNERS = [(47.0, 8.0), (47.0, 8.0008), (47.0004, 8.0008), (47.0004, 8.0)]
GOAL = "goal = { latitude = 47.00028, longitude = 8.0004 }\n"


def csv_of(points):
    return "Latitude,Longitude\n" + "\n".join(f"{a}, {b}" for a, b in points)


def write(folder, outline=None, body=GOAL, name="shore.csv"):
    (folder / name).write_text(outline or csv_of(CORNERS))
    (folder / "lake.toml").write_text(f'outline = "{name}"\n{body}')
    return str(folder / "lake.toml")


def test_projection_and_lane(tmp_path):
    obstacle = "obstacles = [{ latitude = 47.0002, longitude = 8.0005, radius = 1.5 }]\n"
    lake = registry.find(write(tmp_path, body=f"{GOAL}{obstacle}horizon = 120"))
    # At 47° a degree is 76,056 m east and 111,171 m north.
    np.testing.assert_allclose(np.ptp(lake.shore, axis=0), [60.84, 44.47], atol=0.02)
    np.testing.assert_allclose(np.ptp(lake.lane, axis=0), [50.84, 34.47], atol=0.02)
    np.testing.assert_allclose([*lake.goal, *lake.obstacles[0]], [0, 8.89, 7.61, 0, 1.5], atol=0.02)
    assert shapely.LinearRing(lake.lane).is_ccw
    assert lake.horizon == 120


def test_every_way_to_list_the_corners_gives_one_lake(tmp_path, caplog):
    clean = registry.find(write(tmp_path)).digest()
    ring = [[b, a] for a, b in CORNERS + CORNERS[:1]]
    feature = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    geojson = json.dumps({"type": "FeatureCollection", "features": [feature]})
    assert registry.find(write(tmp_path, geojson, name="a.geojson")).digest() == clean
    assert registry.find(write(tmp_path, csv_of(CORNERS[::-1]))).digest() == clean
    assert not caplog.text
    crossed = csv_of([CORNERS[i] for i in (0, 1, 3, 2)])
    assert registry.find(write(tmp_path, crossed)).digest() == clean
    assert "reordered" in caplog.text


def test_any_other_crossing_names_its_edges(tmp_path):
    points = [CORNERS[0], CORNERS[1], CORNERS[3], CORNERS[2], (47.00025, 8.0006)]
    with pytest.raises(InputError, match="line 3 to line 4 crosses the edge from line 6 to line 2"):
        registry.find(write(tmp_path, csv_of(points)))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("goal = { latitude = 47.0005, longitude = 8.0004 }", "11.1 m outside the lake"),
        ("goal = { latitude = 147, longitude = 8 }", "not a place"),
        ("goal = { latitude = nan, longitude = 8 }", "finite number"),
        ("goal = [47, 8]", "latitude = "),
        ("", "needs outline"),
        (GOAL + "horizn = 5", "Did you mean 'horizon'"),
        (GOAL + "drift = -1", "drift is -1"),
        (GOAL + "lane_margin = 30", "lower lane_margin"),
        (GOAL + "format = 2", "upgrade tomrl"),
        (GOAL + "obstacles = [{ lat = 47.00028, lon = 8.0004, radius = 1 }]", "inside obstacle 1"),
        (GOAL + "obstacles = [{ lat = 47.00005, lon = 8.0004, radius = 1 }]", "blocks the patrol"),
    ],
)
def test_bad_lakes(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        registry.find(write(tmp_path, body=body))


@pytest.mark.report
@pytest.mark.slow
def test_a_lake_trains_and_its_run_outlives_its_files(tmp_path, tiny):
    folder = tmp_path / "<b>lake"
    folder.mkdir()
    lake = write(folder, body=GOAL + "horizon = 60")
    results = tomrl.train(tmp_path / "run", **tiny | {"scenario": lake, "updates": 120, "seeds": 1})
    assert results["horizon"] == 60
    assert results["summary"]["collision_rate"]["mean"] == 0
    page = (tmp_path / "run" / "report.html").read_text()
    assert "&lt;b&gt;lake" in page
    assert "<b>" not in page
    (folder / "shore.csv").unlink()
    again = tomrl.evaluate(tmp_path / "run", evaluation_seed=0)
    assert again["seeds"] == results["seeds"]


def in_metres(folder, rings, goal, obstacles=(), more=""):
    """A lake whose rings, goal and obstacles are given about 47° N, 8° E."""
    plane = outline.plane((47, 8))

    def degrees(x, y):
        return plane(x, y, inverse=True)

    def place(x, y, *radius):
        return (
            "{{ lon = {}, lat = {}".format(*degrees(x, y))
            + f", radius = {sum(radius)}" * len(radius)
            + " }"
        )

    shape = {"type": "Polygon", "coordinates": [[degrees(*p) for p in ring] for ring in rings]}
    body = f"goal = {place(*goal)}\nobstacles = [{', '.join(place(*o) for o in obstacles)}]\n{more}"
    return registry.find(write(folder, json.dumps(shape), body, "map.json"))


BOX = [(-45, -22), (45, -22), (45, 22), (-45, 22)]
ISLAND = [(-8, -5), (-7.7, -5), (-7.7, 5), (-8, 5)]


def with_pier(gap):
    return [BOX[0], (10, -22), (10, 22 - gap), (13, 22 - gap), (13, -22), *BOX[1:]]


def test_an_island_is_land_however_thin(tmp_path):
    lake = in_metres(tmp_path, [BOX, ISLAND], (10, 0))
    lake = registry.from_arrays(registry.to_arrays(lake))
    scenario, key = lake.build(), jax.random.key(0)

    @jax.jit
    def hits(place):
        boat = scenario.reset(key)._replace(position=place, heading=0.0, speed=1.0)
        return scenario.step(boat, np.array([85.0, 0.0]), key)[1].collision

    assert [bool(hits(np.array(p))) for p in ([-9.0, 0], [-9.0, 7], [-13.0, 0])] == [1, 0, 0]
    assert Fence(lake.robot_facts()).breach(np.array([-7.85, 0, 0]), np.zeros(3), 0)
    with pytest.raises(InputError, match="the goal lies on an island"):
        in_metres(tmp_path, [BOX, ISLAND], (-7.85, 0))


def test_compliant_boats_can_follow_the_lane_at_any_neck(tmp_path, caplog):
    for gap, passes in ((10.5, False), (14, False), (16.5, True)):
        caplog.clear()
        lake = in_metres(tmp_path, [with_pier(gap)], (-15, 0))
        assert (lake.lane[:, 0].max() > 13) == passes != ("narrows" in caplog.text)
    scenario = lake.build()

    def patrol(key):
        def step(boat, key):
            draw_key, step_key = jax.random.split(key)
            action = scenario.reference(scenario.public(boat)).sample(draw_key)
            arc = geometry.locate(scenario.lane, boat.position).arc
            return scenario.step(boat, action, step_key)[0], arc

        return jax.lax.scan(step, scenario.reset(key), jax.random.split(key, 300))[1]

    arcs, length = jax.jit(jax.vmap(patrol))(jax.random.split(jax.random.key(0), 64)), lap(lake)
    jumps = np.abs((np.diff(arcs) + length / 2) % length - length / 2)
    assert np.mean(jumps.max(axis=1) < 8) > 0.95


def lap(lake):
    return shapely.LinearRing(lake.lane).length


def test_a_goal_that_cannot_be_reached_is_refused(tmp_path, caplog):
    circle = [(7 * np.cos(a), 7 * np.sin(a), 3) for a in np.arange(8) * np.pi / 4]
    with pytest.raises(InputError, match="the goal cannot be reached"):
        in_metres(tmp_path, [BOX], (0, 0), circle)
    with pytest.raises(InputError, match="the goal cannot be reached"):
        in_metres(tmp_path, [with_pier(5)], (30, 0), [(11.5, 19.5, 2.7)])
    in_metres(tmp_path, [with_pier(5)], (30, 0))
    in_metres(tmp_path, [BOX], (0, 0), circle[1:])
    assert "reached" not in caplog.text
    in_metres(tmp_path, [BOX], (-30, 0), more="horizon = 10")
    assert "cannot be reached in time" in caplog.text


def test_a_ragged_outline_is_simplified_before_it_is_offset(tmp_path, monkeypatch):
    angle, sizes, offset = np.linspace(0, 2 * np.pi, 2100, endpoint=False), [], shapely.buffer
    radius = 60 + np.random.default_rng(0).uniform(-1, 1, angle.size)
    monkeypatch.setattr(
        shapely,
        "buffer",
        lambda shape, *a, **k: (
            sizes.append(np.sum(shapely.get_num_coordinates(shape))) or offset(shape, *a, **k)
        ),
    )
    lake = in_metres(
        tmp_path, [zip(radius * np.cos(angle), radius * np.sin(angle), strict=True)], (0, 30)
    )
    assert np.hypot(*lake.lane.T) == pytest.approx(53, abs=2.5)
    water = outline.read_outline(tmp_path / "map.json", lake.origin).polygon
    assert water.covers(shapely.Polygon(lake.shore))
    assert max(sizes) < 2000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("POLYGON ((47 8, 47 8.0008, 47.0004 8.0008, 47.0004 8, 47 8))", "swapped"),
        ("MULTIPOLYGON (((0 0, 0 1, 1 1, 0 0)), ((2 2, 2 3, 3 3, 2 2)))", "lies in none of them"),
        ('{"type": "Polygon", "crs": "local", "coordinates": [[[0, 0]]]}', "export it in WGS 84"),
        ('{"type": "Point", "coordinates": [8, 47]}', "holds no outline"),
        ('<!DOCTYPE k [<!ENTITY a "aaaa">]><kml>&a;</kml>', "defines entities"),
        ("<kml>" + "<Folder>" * 900 + "</Folder>" * 900 + "</kml>", "nested too deeply"),
    ],
    ids=range(6),
)
def test_a_bad_map_is_refused_for_its_own_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        registry.find(write(tmp_path, content, name="map"))
