import json

import numpy as np
import pytest
import shapely

import tomrl
from tomrl.errors import InputError
from tomrl.scenarios import registry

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
