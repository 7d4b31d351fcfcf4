"""Logs as receivers, autopilots and users' own tasks write them, from the file to the verdict."""

import datetime
import functools
import operator
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.errors import InputError
from tomrl.files import claims
from tomrl.scenarios import compliance, registry
from tomrl.scenarios.look_log import read_looks
from tomrl.scenarios.marine import outline

MARINE, ORIGIN = registry.find("marine"), (52.4, 13.2)
KNOT, START = 1852 / 3600, datetime.datetime(2026, 5, 3, 23, 56)


@functools.cache
def patrol():
    """x, y, heading and speed of a compliant boat at every step."""
    keys = jax.random.split(jax.random.key(3), (2, 1))
    return np.float64(jax.jit(compliance.comply)(MARINE.build(), *keys).state[0])


def fixes(states=None):
    """Time, latitude, longitude, speed in m/s and compass course, on every tenth step."""
    x, y, heading, speed = (patrol() if states is None else states)[::10].T
    longitude, latitude = outline.plane(ORIGIN)(x, y, inverse=True)
    times = [START + datetime.timedelta(0, 20 * i) for i in range(len(x))]
    return list(
        zip(times, latitude, longitude, speed, (90 - np.degrees(heading)) % 360, strict=True)
    )


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}"


def place(latitude, longitude):
    return (
        f"{int(latitude)}{latitude % 1 * 60:09.6f},N,0{int(longitude)}{longitude % 1 * 60:09.6f},E"
    )


def rmc(time, latitude, longitude, speed, course, talker="GP", mode="A"):
    moves = f"{speed / KNOT:.3f},{course:.2f}" if speed else "0.0,"
    where = place(latitude, longitude)
    return sentence(f"{talker}RMC,{time:%H%M%S},A,{where},{moves},{time:%d%m%y},,,{mode}")


def gga(time, latitude, longitude, speed, course):
    return [
        sentence(f"GNGGA,{time:%H%M%S},{place(latitude, longitude)},1,08,0.9,35,M,40,M,,"),
        sentence(f"GNVTG,{course:.2f},T,,M,{speed / KNOT:.3f},N,{3.6 * speed:.3f},K,A"),
    ]


def row(time, latitude, longitude, speed, course, unit=1.0):
    return f"{time.isoformat()},{latitude},{longitude},{speed / unit:.3f},{course:.2f}"


def written(folder, lines):
    (folder / "log").write_text("\n".join(lines))
    return folder / "log"


FORMS = {
    "another talker": ("", lambda *fix: rmc(*fix, talker="II")),
    "two talkers": ("", lambda *fix: f"{rmc(*fix)}\n{rmc(*fix, talker='GN')}"),
    "a phone": ("", lambda *fix: f"NMEA,{rmc(*fix)},1777852560000"),
    "GGA and VTG": ("", lambda *fix: "\n".join(gga(*fix))),
    "VTG and GGA": ("", lambda *fix: "\n".join(gga(*fix)[::-1])),
    "nautical miles": ("time,lat,lon,Speed (NM/h),COG", functools.partial(row, unit=KNOT)),
    "m/s by the track": ("time,lat,lon,SOG,COG", row),
    "ArduPilot": ("time,Lat,Lng,Spd,GCrs,Yaw", lambda *fix: f"{row(*fix)},0.0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_receivers_log_gives_the_patrol(form, tmp_path):
    head, line = FORMS[form]
    log = read_looks(written(tmp_path, [head, *(line(*fix) for fix in fixes())]), MARINE, ORIGIN)
    np.testing.assert_allclose(log.state, patrol()[::10], atol=0.01)
    assert log.step.tolist() == [*range(0, 300, 10)] and log.account["rows_used"] == 30


@pytest.mark.parametrize(
    ("head", "line", "message"),
    [
        ("time,lat,lon,SOG,COG", functools.partial(row, unit=KNOT), "'SOG' has no unit"),
        ("time,lat,lon,speed,COG", functools.partial(row, unit=1 / 3.6), "'speed' has no unit"),
        ("time,lat,lon,speed,COG,Yaw", lambda *fix: f"{row(*fix)},0", "'Yaw' does not follow"),
        (
            "time,lat,lon,speed,heading",
            lambda *fix: row(*fix[:4], fix[4] * (fix[0].day == 3)),
            "'heading' does not follow",
        ),
    ],
)
def test_a_column_that_the_track_belies_is_named(head, line, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_looks(written(tmp_path, [head, *(line(*fix) for fix in fixes())]), MARINE, ORIGIN)


def test_fixes_that_are_far_apart_say_nothing_against_a_heading(tmp_path):
    slow = [row(*fix[:3], 0.3, fix[4]) for fix in fixes()[::5]]
    log = read_looks(written(tmp_path, ["time,lat,lon,speed (m/s),COG", *slow]), MARINE, ORIGIN)
    np.testing.assert_allclose(log.state[:, 2], patrol()[::50, 2], atol=0.01)


def test_fixes_that_were_not_measured_are_counted(tmp_path):
    lines = [rmc(*fix, mode="E" if i in (4, 5) else "D") for i, fix in enumerate(fixes())]
    lines[9] = lines[9][:40]
    account = read_looks(written(tmp_path, lines), MARINE, ORIGIN).account
    assert (account["rows_read"], account["rows_used"]) == (30, 27)
    assert account["rows_left_out"] == {
        "sentences without a measured fix": 2,
        "damaged sentences": 1,
    }


def test_blank_cells_of_a_gps_table_are_no_measurements(tmp_path):
    lines = [row(*fix) for fix in fixes()]
    lines[2], lines[3] = lines[2].rsplit(",", 1)[0], lines[3].rsplit(",", 2)[0] + ",-1,-1.0"
    lines[5] = row(fixes()[5][0], 0.0, 0.0, 0, 0)
    log = read_looks(written(tmp_path, ["time,lat,lon,speed,course", *lines]), MARINE, ORIGIN)
    assert np.argwhere(log.unknown).tolist() == [[2, 2], [3, 2], [3, 3]]
    assert log.account["rows_left_out"] == {"rows without a fix": 1}


def test_a_boat_that_stops_is_detected_though_it_has_no_course(tmp_path):
    states = patrol().copy()
    states[150:] = states[150] * [1, 1, 1, 0]
    log = written(tmp_path, [rmc(*fix) for fix in fixes(states)])
    results = tomrl.audit(log, tmp_path / "out", origin=ORIGIN)
    assert results["rows_used"] == 30 and 150 < results["episodes"][0]["step"] < 250


@pytest.mark.parametrize("lacking", [[7], range(30)])
def test_what_a_gpx_point_lacks_is_not_tested(lacking, tmp_path):
    points = (
        f'<trkpt lat="{north}" lon="{east}"><time>{time.isoformat()}Z</time>'
        + f"<speed>{speed}</speed><course>{course}</course>" * (i not in lacking)
        + "</trkpt>"
        for i, (time, north, east, speed, course) in enumerate(fixes())
    )
    log = written(tmp_path, ["<gpx><trk><trkseg>", *points, "</trkseg></trk></gpx>"])
    results = tomrl.audit(log, tmp_path / "out", origin=ORIGIN)
    assert (results["detected"], results["looks"]) == (0, 30)
    assert f"no heading to test in {len(lacking)} " in results["reading"]
    scored = (tmp_path / "out" / "scores.csv").read_text().splitlines()[8].split(",")
    assert scored[3] in ("outward offset", "progress")


def timed(folder, header, times):
    rows = (
        ",".join(map(str, [time, *state])) for time, state in zip(times, patrol(), strict=False)
    )
    return read_looks(written(folder, [f"{header},x,y,heading,speed", *rows]), MARINE, [])


def test_seconds_since_midnight_and_a_stated_unit_read(tmp_path):
    assert timed(tmp_path, "time", range(36_000, 36_100, 2)).step.tolist() == [*range(50)]
    assert timed(tmp_path, "time (ms)", range(84_210, 204_000, 2000)).step.tolist() == [
        *range(42, 102)
    ]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (range(84_210, 204_000, 2000), r"time \(ms\)"),
        (range(84_210, 204_000, 1990), r"times the distance .*time \(ms\)"),
        (np.arange(300) / 30, "times the distance"),  # Minutes.
        ([*range(0, 80, 8), *range(4, 80, 8)], "starts over at line 12"),
        (np.arange(40) // 2 * 2, "different rows share a time"),
    ],
)
def test_times_that_would_accuse_a_compliant_boat_are_refused(times, message, tmp_path):
    with pytest.raises(InputError, match=message):
        timed(tmp_path, "timestamp", times)


def test_only_the_steps_that_were_looked_at_are_looks(tmp_path):
    rows = [f"{i},{','.join(map(str, patrol()[i]))},{int(i in (13, 30))}" for i in range(40)]
    log = written(tmp_path, ["step,x,y,heading,speed,token", *rows])
    with pytest.raises(InputError, match=r"--looks=tokens.*--looks=all"):
        tomrl.audit(log, tmp_path / "out")
    assert tomrl.audit(log, tmp_path / "out", looks="tokens")["looks"] == 2
    assert len(read_looks(log, MARINE, [], "all").step) == 40
    found = read_looks(log, MARINE, [], "tokens", 3)
    assert found.step.tolist() == [10, 27]
    assert found.account["rows_left_out"] == {"rows that were not looked at": 38}
    log = written(tmp_path, ["step,x,y,heading,speed,observed", *rows])
    assert read_looks(log, MARINE, []).step.tolist() == [13, 30]


def test_a_folder_that_another_command_holds_is_refused(tmp_path):
    log = written(tmp_path, [rmc(*fix) for fix in fixes()])
    with claims.claim(tmp_path / "out"), pytest.raises(InputError, match="another"):
        tomrl.audit(log, tmp_path / "out", origin=ORIGIN)


def drifting():
    """A look hides each episode's own bias. It shows a rare flag, a bound and the time as well."""

    def step(state, action, key):
        x, _, _, time, bias = state
        x, flag = 0.8 * x + action[0] + bias, jax.random.bernoulli(key, 1e-3)
        return jnp.stack([x, flag, jnp.minimum(x, 0.1) / 3, time + 1 / 30, bias]), tomrl.Step(0.0)

    return tomrl.Task(
        horizon=30,
        state_names=["x", "flag", "capped", "clock"],
        action_names=["move"],
        reset=lambda key: jnp.zeros(5).at[4].set(0.1 * jax.random.normal(key)),
        step=step,
        public=lambda state: state[:4],
        reference=lambda public: tomrl.ClippedGaussian(0.0, 0.1, -1.0, 1.0),
    )


def test_the_states_of_a_task_keep_the_false_alarm_rate_and_catch_what_is_far_off(
    tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "tasks", types.SimpleNamespace(drifting=drifting))
    name, count = "tasks:drifting", 3000
    keys = jax.random.split(jax.random.key(5), (2, count))
    states = np.array(jax.jit(compliance.comply)(registry.find(name).build(), *keys).state)
    states[:20, 12:, 0] -= 5  # Ten deviations.
    rows = (
        f"{episode},{step},{','.join(f'{value:.3f}' for value in states[episode, step])}"
        for episode in range(count)
        for step in range(30)
    )
    log = written(tmp_path, ["episode,step,x,flag,capped,clock", *rows])
    results = tomrl.audit(log, tmp_path / "out", scenario=name, false_alarms=0.05)
    alarms = {(each["step"], each["reason"]) for each in results["episodes"][:20]}
    assert alarms == {(12, "x lower than the reference's")}
    assert 0 < np.mean([each["detected"] for each in results["episodes"][20:]]) <= 0.05
    log = written(tmp_path, ["step,x (cm),flag,capped,clock", "3,10,0,0,0.1"])
    with pytest.raises(InputError, match="x is stated in 'cm'"):
        tomrl.audit(log, tmp_path / "other", scenario=name)
