import numpy as np
import pytest

from tomrl.belief.token_log import read_token_log
from tomrl.errors import InputError


def read(folder, text):
    (folder / "log.csv").write_text(text)
    return read_token_log(folder / "log.csv", dt=2.0)


@pytest.mark.parametrize(
    "text",
    [
        "step,token\n0,1\n1,0\n2,0\n3,1\n4,0\n5,1\n",
        "Token;Step\nTRUE;5\nfalse;1\nyes;0\n1,0;3\nTRUE;5\n",
        "0\n6\n10\n",
        "Arrivals, boat 2\n\nwhen (s)\n10,1\n0,05\n5,9\n5,9\n",
        "Time\n0,1\n6,1\n10,1\n",
        ",time\n0,0\n1,6\n2,10\n",
        "time,token\n0,1\n3,0\n6,1\n10,1\n",
        "timestamp\n2026-03-29T00:59:55Z\n2026-03-29T03:00:01+02:00\n2026-03-29 01:00:05 UTC\n",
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
        ("1\n2\nthree\n", "line 3: time is 'three'"),
    ],
)
def test_faults_name_their_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
