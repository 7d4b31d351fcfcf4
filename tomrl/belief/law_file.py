"""A gap law from the text of `--gaps`, which may name a `monitor.json`."""

from pathlib import Path
from typing import Any

from tomrl.belief import laws
from tomrl.belief.laws import GapLaw
from tomrl.errors import InputError
from tomrl.files.text import check_format, finite_number, fold_keys, read_json

FORMAT = 1


def read_law(text: str, flag: str = "gaps") -> GapLaw:
    try:
        if text.strip().lower().endswith(".json"):
            return from_document(read_json(Path(text.strip()).expanduser()))
        return laws.parse_gaps(text)
    except InputError as error:
        raise InputError(f"--{flag}={text}: {error}") from None


def from_document(document: dict[str, Any]) -> GapLaw:
    document = fold_keys(document, "the file")
    check_format(document, FORMAT, "the file")
    columns = []
    for key in ("gaps", "probability"):
        if not isinstance(document.get(key), list):
            raise InputError(f"the file needs {key!r}, a list of numbers")
        columns.append([finite_number(v, f"{key}[{i}]") for i, v in enumerate(document[key])])
    return laws.tabulated(*columns)


def to_document(law: GapLaw) -> dict[str, Any]:
    return {"gaps": list(law.gaps), "probability": list(law.probability)}
