"""A gap law from the text of `--gaps`, which may name a `monitor.json`."""

import logging
from typing import Any

from tomrl.belief import laws
from tomrl.belief.laws import GapLaw
from tomrl.errors import InputError
from tomrl.files.paths import is_url, local_path
from tomrl.files.text import check_format, finite_number, fold_keys, read_json

FORMAT = 1

_log = logging.getLogger(__name__)


def read_law(text: str, flag: str = "gaps") -> GapLaw:
    try:
        if is_url(text):
            raise InputError("that is a URL; download the file, and give its path")
        if text.strip().lower().endswith(".json"):
            law = from_document(read_json(local_path(text.strip(), flag)))
            span = law.shortest, law.longest, law.mean
            _log.info("Read %s: gaps of %d to %d steps, %.3g on average.", text, *span)
            return law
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
