"""Dataclass fields that know their meaning and their range, so one definition gives a flag too."""

import dataclasses
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from tomrl.errors import InputError, unknown_name

T = TypeVar("T", bound="Options")
MAX_SEED = 2**31 - 2**20


def option(
    default: Any,
    meaning: str,
    low: float = 0,
    high: float = math.inf,
    names: Iterable[str] = (),
    endless: bool = False,
) -> Any:
    """A field of `default`'s type. Text is among `names`, if any.

    A number lies in `low..high`, and is finite unless it may be `endless`.
    """
    metadata = {
        "meaning": meaning,
        "low": low,
        "high": high,
        "names": tuple(names),
        "endless": endless,
    }
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Options:
    """Checks every `option` on creation. A subclass's docstring heads its flags in the help."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))

    @classmethod
    def create(cls: type[T], given: Mapping[str, Any]) -> T:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in given:
            if name not in known:
                raise unknown_name("setting", name, known)
        return cls(**given)

    @classmethod
    def within(cls: type[T], given: Mapping[str, Any]) -> T:
        """From those entries of `given` that are its own."""
        return cls(**{f.name: given[f.name] for f in dataclasses.fields(cls) if f.name in given})


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    kind: Any = type(field.default)
    rules = field.metadata
    if kind is bool:
        if not isinstance(value, bool):
            raise InputError(f"--{field.name} is {value!r}; it must be true or false")
        return value
    if kind is str:
        if isinstance(value, Mapping):
            value = [f"{name}:{each}" for name, each in value.items()]
        if isinstance(value, tuple | list):
            value = ",".join(map(str, value))
        text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
        if rules["names"] and text not in rules["names"]:
            raise unknown_name(f"--{field.name}", text, rules["names"])
        return text
    low, high = rules["low"], rules["high"]
    valid = isinstance(value, numbers.Real) and not isinstance(value, bool)
    valid = valid and low <= value <= high and (value < math.inf or rules["endless"])
    if not (valid and (kind is float or kind(value) == value)):
        noun = (
            "a whole number"
            if kind is int
            else "a number"
            if rules["endless"]
            else "a finite number"
        )
        bounds = (
            f"of at least {low:,.10g}" if high == math.inf else f"from {low:,.10g} to {high:,.10g}"
        )
        raise InputError(f"--{field.name} is {value!r}; it must be {noun} {bounds}")
    return kind(value)
