import datetime

import numpy as np
import pytest

from tomrl.belief.token_log import read_token_log
from tomrl.errors import InputError


def read(folder, text, dt=2.0):
    (folder / "log.csv").write_text(text)
    return read_token_log(folder / "log.csv", dt)


@pytest.mark.parametrize(
    "text",
    [
        "step,token\n0,1\n1,0\n2,0\n3,1\n4,0\n5,1\n",
        "Token;Step\nTRUE;5\nfalse;1\nyes;0\n1,0;3\nTRUE;5\n",
        "0\n6\n10\n",
        "episode,step,token\n-,-,-\n1,0,1\n1,3,1\n1,5,1\nMoyenne,2.7,1\n",
        "Arrivals, boat 2\n\nwhen (s)\n10,1\n0,05\n5,9\n5,9\n",
        "Time\n0,1\n6,1\n10,1\n",
        ",time\n0,0\n1,6\n2,10\n",
        "time,token\n0,1\n3,0\n6,1\n10,1\n",
        "timestamp\n2026-03-29T00:59:55Z\n2026-03-29T03:00:01+02:00\n2026-03-29 01:00:05 UTC\n",
        "time (ms)\n0\n6000\n10000\n",
        "elapsed_min,who\n0,Max\n0.1,Ann\n0.16667,Max\n",
        "time\nmin\n0\n0.1\n0.16667\n",
        "time,time_unit\n0,ms\n6000,ms\n10000,ms\n",
        "time\n0 s\n0.1 min\n10 s\n",
        "Milliseconds since launch\n0\n6000\n10000\n",
        "time\n23:59:56\n00:00:02\n00:00:06\n",
        "time\n12:00:06 AM\n12:00:02 AM\n11:59:56 PM\n",
        "time\n59:54.0\n60:00.0\n60:04.0\n",
        "Date;Time\n31.01.2026;23:59:56\n01.02.2026;00:00:02\n01.02.2026;00:00:06\n",
        "who,visit_time\nA,5/4/2026 9:00:00\nB,5/4/2026 9:00:06\nA,5/4/2026 9:00:10\n",
        "time\n2026-03-08 01:59:56 EST\n2026-03-08 03:00:02 EDT\n2026-03-08 09:00:06 UTC+2\n",
        "2026/01/01 23:59:59\n2026/01/02 00:00:05.2\n2026/01/02 00:00:08.9\n",
    ],
)
def test_logs_read_alike(tmp_path, text):
    log = read(tmp_path, text)
    assert (log.first, np.flatnonzero(log.tokens).tolist(), len(log.tokens)) == (0, [0, 3, 5], 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step,token\n0,1\n1,2\n", "line 3: token is '2'"),
        ("step,token\n0,1\n1.5,0\n", "line 3: step is '1.5'"),
        ("step,token\n4,1\n5,0\n4,0\n", "line 4: .* has one on line 2"),
        ("step,token\n0,1\n99999999,1\n", "the limit is 5,000,000"),
        ("0,1\n1,0\n2,1\n", "must have a header row step,token"),
        ("time\n2026-01-01T00:00:00Z\n2026-01-01T00:00:05\n", "line 3: .*time zone"),
        ("time\n2026-01-01T00:00:00\n01/02/2026 00:00\n", "line 3: .*ISO 8601"),
        ("step\n0\n1\n2\n", "must have a header row step,token"),
        ("time,seen\n0,0\n2,1\n", "must have a header row step,token"),
        ("time\n#N/A\n2\n", "line 2: time is '#N/A'"),
        ("time (fortnightly)\n1\n2\n", "'fortnightly', which is not a known unit"),
        ("step (s),token\n1,1\n", "step is a count"),
        ("time\n1/2/2026\n1/4/2026\n", "day and month cannot be told apart.*ISO 8601"),
        ("time\n13/2/2026\n2/14/2026\n", "line 3: .*ISO 8601"),
        ("time\n2026-01-02\n2026-13-02\n", "line 3: .*ISO 8601"),
        ("time\nJan 31\nFeb 4\n", "line 2: .*ISO 8601"),
        ("time\n09:00\n15:00\n16:00\n09:30\n", "line 5: .*another day"),
        ("time\n" + "\n".join(f"26{m:02}{m + 9}" for m in range(1, 12)), "look like dates"),
        ("time\n" + "\n".join(f"14{m:02}{5 * m:02}" for m in range(12)), "look like clock times"),
        ("year,month,day\n2026,1,31\n2026,2,6\n", "split over columns such as month"),
        ("time\n0900\n0906\n1015\n", "look like clock times"),
        ("episode,step,token\n1,0,1\nNaN,4,1\n1,9,1\n", "line 3: .*needs a label"),
        ("1\n2\nthree\n", "line 3: time is 'three'"),
    ],
)
def test_faults_name_their_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


DAYS = np.cumsum([0, *[5, 3, 9, 4] * 5])
DATES = [datetime.datetime(2025, 11, 27) + datetime.timedelta(int(day)) for day in DAYS]
SPELLINGS = {
    **{
        pattern: lambda date, pattern=pattern: date.strftime(pattern)
        for pattern in (
            *("%Y%m%d", "%Y%m%d%H%M%S", "%m/%d/%Y", "%d/%m/%Y %H:%M", "%d.%m.%y", "%y/%m/%d"),
            *("%d-%b-%y", '"%B %d, %Y"', "%a %b %d %H:%M:%S %Y", "%Y.%m.%d", "%G-W%V-%u"),
        )
    },
    "as floats": lambda date: date.strftime("%Y%m%d.0"),
    "serial": lambda date: str(date.toordinal() - 693_594),
    "epoch ms": lambda date: f"{date.replace(tzinfo=datetime.UTC).timestamp() * 1000:.0f}",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_read_alike_however_they_are_spelled(tmp_path, spelling):
    log = read(tmp_path, "\n".join(["time", *map(SPELLINGS[spelling], DATES)]), 86_400)
    assert np.flatnonzero(log.tokens).tolist() == DAYS.tolist()
    assert "21 tokens in 106 steps" in log.account["reading"]


def test_each_episode_is_a_stretch_of_its_own(tmp_path):
    log = read(tmp_path, "run,step,token\n01,4,1\n1,5,1\n01,6,1\n1,8,0\nTotal,23,3\n")
    assert (log.labels, log.starts.tolist()) == (["01", "1"], [0, 3])
    assert log.steps.tolist() == [4, 5, 6, 5, 6, 7, 8]
    assert np.flatnonzero(log.tokens).tolist() == [0, 2, 3]
    assert log.account["reading"].endswith("Left out: rows of totals (1).")


def read_times(folder, times, dt=2.0):
    return read(folder, "\n".join(["time", *map(str, times)]), dt)


ARRIVALS = np.cumsum(np.random.default_rng(0).integers(10, 21, (3, 30)), axis=1)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (ARRIVALS.ravel(), "starts over at line (32|62)"),
        (ARRIVALS[:, ::-1].ravel(), "starts over"),
        (np.concatenate([2 * ARRIVALS[i % 3, :4] + 2 * i for i in range(15)]), "starts over"),
        (np.arange(80) / 4, "80 different times fall on only 10 steps"),
        (np.arange(40) / 1440, r"apart; state the unit .* time \(s\)"),
        (84_210 + 20_000 * np.arange(20), r"1e\+04 steps of 2 s apart.*time \(ms\)"),
        (10**9 + 200_000 * np.arange(20), "state the unit"),  # Microseconds since boot.
        (36_000 + np.arange(3000) / 100, r"seconds or dates.*time \(s\)"),
        ([f"0{i // 4}:{15 * (i % 4):02}" for i in range(20)], "hours or minutes"),
    ],
)
def test_times_that_read_in_two_ways_are_refused(tmp_path, times, message):
    with pytest.raises(InputError, match=message):
        read_times(tmp_path, times)


@pytest.mark.parametrize(
    "order",
    [
        np.random.default_rng(1).permutation(30),
        np.arange(30)[::-1],
        np.roll(np.arange(30), 11),
        np.tile(np.arange(30), 2),
        np.r_[0:7, 8, 7, 9:20, 23, 20:23, 24:30],
    ],
)
def test_one_log_in_another_order_is_no_restart(tmp_path, order):
    log = read_times(tmp_path, ARRIVALS[0, order], 1)
    assert log.steps[log.tokens].tolist() == ARRIVALS[0].tolist()
    assert (log.account["rows_read"], log.account["rows_used"]) == (len(order), 30)


def test_seconds_since_midnight_are_no_dates_and_short_serial_days_are(tmp_path):
    rows = "".join(f"{36_000 + second},{int(second % 12 == 0)}\n" for second in range(121))
    assert np.flatnonzero(read(tmp_path, f"time,token\n{rows}").tokens).tolist() == [
        *range(0, 61, 6)
    ]
    serial = read_times(tmp_path, 45_000.5 + np.arange(0, 121, 12) / 86_400)
    assert np.flatnonzero(serial.tokens).tolist() == [*range(0, 61, 6)]


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d_%H-%M-%S", "%Y-%m-%d-%H-%M-%S", "%Y_%m_%d_%H_%M_%S", "%Y-%m-%dT%H-%M-%SZ"),
        *("%Y-%m-%d %H.%M.%S", "%Y%m%d-%H%M%S", "%Y-%m-%d_%H-%M-%S-%f", "%d.%m.%Y_%H-%M-%S"),
        *("%Y-%m-%d_%Hh%Mm%Ss", "%d %b %Y %H-%M-%S"),
    ],
)
def test_a_clock_without_colons_has_no_time_zone(tmp_path, pattern):
    start = datetime.datetime(2025, 6, 21, 12, 7, 5)
    times = [(start + datetime.timedelta(0, s)).strftime(pattern) for s in (0, 6, 10, 64)]
    assert np.flatnonzero(read_times(tmp_path, times).tokens).tolist() == [0, 3, 5, 32]


def test_data_above_the_header_is_not_taken_for_a_title(tmp_path):
    with pytest.raises(InputError, match="line 1: data above the header"):
        read(tmp_path, "0,1\n5,1\nstep,token\n9,1\n")
