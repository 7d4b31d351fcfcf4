import zipfile

import numpy as np
import pytest

from tomrl.errors import InputError
from tomrl.files import atomic, text, units
from tomrl.files.numerals import parse_number
from tomrl.files.tables import Wanted, read_table

LAYOUT = {"a": ("a",), "b": ("b", "bee")}
WANTED = Wanted([LAYOUT], most_rows=4)


@pytest.mark.parametrize(
    "content",
    [
        b"a,b\n1.5,-2\n3,4\n",
        b"\xef\xbb\xbfA , B\r\n1.5, -2\r\n3, 4",
        "a\tb\n1.5\t\u22122\n3\t4\n".encode("utf-16"),
        "a,b\n1.5,-2\n3,4\n".encode("utf-16-le"),
        "Relev\xe9 de a et b\n\nA (\xb0);Bee (m)\n1,5;-2\n;\n3;4\n".encode("cp1252"),
        b'sep=,\nnote,b,a,\nx,-2,"1,5",\n# remark\ny,4,3,\n',
        b"| a | b |\n|---|---|\n| 1.5 | -2 |\n| 3 | 4 |\n",
        b"a;b\n1,500;-2,000\n3,0;4,000\nGrand total;2\n",
        b"a,b,note\n1.5,-2,late, again\n3,4,\nExported by the logger\n",
        b"a b\r1.5   -2\ra b\r3 4\r",
    ],
)
def test_saved_forms_read_alike(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    table = read_table(tmp_path / "t.csv", WANTED)
    assert [table.numbers(name).tolist() for name in LAYOUT] == [[1.5, 3], [-2, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04\x14\0\0\0\x08\0!", "workbook"),
        (b"x,y\n1,2", "no header row naming a,b"),
        (b"a,b\n", "no rows"),
        (b"a,b,bee\n1,2,3", "two columns stand for b"),
        (b"a,b\n1,5,2,5", "line 2: 4 cells"),
        (b"a,b\n1,2\n\n3,nan", "line 4: b is 'nan'"),
        (b"b,a\n1,2\n#DIV/0!,3", "line 3: b is '#DIV/0!'"),
        (b"a;b\n1;990\n2;1,010", "line 3: .*decimals or thousands"),
        (b"a;b\n1;990\n2;1.010", "line 3: .*decimals or thousands"),
        (b'a,b,note\n1,2,"open\n3,4,x\n5,6,shut"\n', "line 2: a quote is opened"),
        (b"a,b\n" + b"1,2\n" * 5, "more than the limit of 4 rows"),
        (b"a,b\n1", "line 2: b is ''"),
    ],
)
def test_faults_name_their_cause(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv", WANTED).numbers("b")


@pytest.mark.parametrize("cell", ["1 200,5", "1,200.5", "1'200.5", "1.2005e3"])
def test_thousands_that_cannot_be_decimals(cell):
    assert parse_number(cell) == 1200.5


def test_a_file_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 4)
    (tmp_path / "t").write_text("12345")
    with pytest.raises(InputError, match="larger than the limit"):
        text.read_text(tmp_path / "t")


def test_text_never_becomes_a_formula(tmp_path):
    atomic.write_csv(tmp_path / "t.csv", ["name", "x"], [["=1+1", -1.5], ["ok", float("nan")]])
    assert (tmp_path / "t.csv").read_text() == "name,x\n'=1+1,-1.5\nok,\n"


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    atomic.write_text(tmp_path / "t", "old")
    with pytest.raises(KeyboardInterrupt), atomic.writing(tmp_path / "t") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("stated", "wanted", "size"),
    [
        ("Knots", "m/s", 1852 / 3600),
        ("km_h", "m/s", 1 / 3.6),
        ("m s-1, over ground", "m/s", 1),
        ("ms", "m/s", 1),
        ("ms", "s", 0.001),
        ("m", "s", 60),
        ("FT", "m", 0.3048),
        ("nautical miles", "m", 1852),
        ("°/s", "rad/s", np.pi / 180),
        ("rpm", "rad/s", np.pi / 30),
        ("N·m", "Nm", 1),
        ("lb-ft", "Nm", 1.3558179),
        ("g", "N", 0.00980665),
        ("mN", "N", 0.001),
        *((text, "rad", None) for text in ("%", "m", "magnetic", "9**9**9")),
        ("NM", "m", None),
        *((text, "m/s", 1852 / 3600) for text in ("nm/h", "NM per hr", "nmph", "nm_h")),
        *((text, "m/s", None) for text in ("m/h", "nm/s")),
        ("rps", "rad/s", None),
        ("Grad", "rad", None),
        ("Hz", "rad/s", None),
    ],
)
def test_units_have_their_size_or_none(stated, wanted, size):
    assert units.factor(stated, wanted) == pytest.approx(size)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", '{"a":' * 200 + "1" + "}" * 200, "nested too deeply"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.toml", "a = " + "[" * 900 + "]" * 900, "nested too deeply"),
        ("a.toml", "a." * 5000 + "a = 1", "nested too deeply"),
        ("a.json", '{"a": -' + "7" * 5000 + "}", "a.json has a number of 5,000 digits"),
        ("a.toml", "a = " + "7" * 5000, "a.toml has a number of 5,000 digits"),
    ],
    ids=range(6),
)
def test_a_document_beyond_reason_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        (text.read_json if name.endswith("json") else text.read_toml)(tmp_path / name)


def test_an_array_is_measured_before_it_is_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "|b1", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="x has 1,000,000,000,000 entries; the limit is 50"):
        text.read_npz(tmp_path / "a.npz", 50)
    with pytest.raises(InputError, match="limit of 1 GB"):
        text.read_npz(tmp_path / "a.npz")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "content", ["lat (°);lon\n41°18'S;174°3'E\n", "t (µs),x\n1,2\n", "run,x\nÅ,1\nÄ,2\n1,33\n"]
)
def test_a_table_that_is_unlike_prose_keeps_its_characters(content, encoding):
    assert text.decode("t.csv", content.encode(encoding)) == content
