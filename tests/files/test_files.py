import pytest

from tomrl.errors import InputError
from tomrl.files import atomic, text
from tomrl.files.tables import parse_number, read_table

LAYOUT = {"a": ("a",), "b": ("b", "bee")}


@pytest.mark.parametrize(
    "content",
    [
        b"a,b\n1.5,-2\n3,4\n",
        b"\xef\xbb\xbfA , B\r\n1.5, -2\r\n3, 4",
        "a\tb\n1.5\t\u22122\n3\t4\n".encode("utf-16"),
        "a,b\n1.5,-2\n3,4\n".encode("utf-16-le"),
        "Relev\xe9 de a et b\n\nA (\xb0);Bee (m)\n1,5;-2\n;\n3;4\n".encode("cp1252"),
        b'sep=,\nnote,b,a,\nx,-2,"1,5",\n# remark\ny,4,3,\n',
        b"a b\r1.5   -2\ra b\r3 4\r",
    ],
)
def test_saved_forms_read_alike(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    table = read_table(tmp_path / "t.csv", LAYOUT)
    assert [table.numbers(name).tolist() for name in LAYOUT] == [[1.5, 3], [-2, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04", "workbook"),
        (b"x,y\n1,2", "no header row naming a,b"),
        (b"a,b\n", "no rows"),
        (b"a,b,bee\n1,2,3", "two columns stand for b"),
        (b"a,b\n1,5,2,5", "line 2: 4 cells"),
        (b"a,b\n1,2\n\n3,nan", "line 4: b is 'nan'"),
        (b"b,a\n1,2\n#DIV/0!,3", "line 3: b is '#DIV/0!'"),
        (b"a;b\n1;990\n2;1,010", "line 3: .*decimals or thousands"),
        (b"a,b\n1", "line 2: b is ''"),
    ],
)
def test_faults_name_their_cause(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv", LAYOUT).numbers("b")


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
