"""A gap law from the text of `--gaps`, which may name a `monitor.json`."""

import logging
import math
from typing import Any

from tomrl.belief import laws
from tomrl.belief.laws import GapLaw
from tomrl.errors import InputError
from tomrl.files.paths import is_url, local_path
from tomrl.files.text import check_format, finite_number, fold_keys, read_json

FORMAT = 1

_log = logging.getLogger(__name__)


def read_law(text: str, flag: str = "gaps", step_seconds: float | None = None) -> GapLaw:
    """`step_seconds` is the length of the scenario's step, if it has one."""
    try:
        if is_url(text):
            raise InputError("that is a URL; download the file, and give its path")
        if text.strip().lower().endswith(".json"):
            document = fold_keys(read_json(local_path(text.strip(), flag)), "the file")
            law = from_document(document)
            _check_step(document, step_seconds)
            span = law.shortest, law.longest, law.mean
            _log.info("Read %s: gaps of %d to %d steps, %.3g on average.", text, *span)
            return law
        return laws.parse_gaps(text)
    except InputError as error:
        raise InputError(f"--{flag}={text}: {error}") from None


def inlined(text: str, flag: str, step_seconds: float | None = None) -> str:
    """The same law in a text that needs no file, once it has been checked. No text stays none."""
    if not text:
        return text
    law = read_law(text, flag, step_seconds)
    return as_text(law) if text.strip().lower().endswith(".json") else text


def as_text(law: GapLaw) -> str:
    pairs = zip(law.gaps, law.probability, strict=True)
    return "table:" + ",".join(f"{gap}={chance!r}" for gap, chance in pairs)


def _check_step(document: dict[str, Any], wanted: float | None) -> None:
    """A law that was fitted to times counts steps of `--dt`, which must be the scenario's."""
    request = document.get("request")
    dt = request.get("dt", 1) if isinstance(request, dict) else 1
    # A file without `step_seconds` shows that its log had times only by a --dt of its own.
    if (own := document.get("step_seconds", None if dt == 1 else dt)) is None:
        return
    own = finite_number(own, "step_seconds")
    if wanted and not math.isclose(own, wanted, rel_tol=1e-3):
        raise InputError(
            f"its gaps are in steps of {own:g} s, and the scenario's step is {wanted:g} s; run "
            f"monitor again with --dt={wanted:g}"
        )
    if not wanted and document.get("step_assumed"):
        raise InputError(
            f"its log had times, which were counted in steps of {own:g} s for want of --dt; run "
            "monitor again with --dt set to the seconds in the scenario's step"
        )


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
