"""Finds a method by name: a file in `methods`, or a user's `package.module:factory`."""

import ast
import importlib
import re
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

from tomrl import plugins
from tomrl.errors import InputError, unknown_name

if TYPE_CHECKING:
    from tomrl.algorithms.base import Algorithm, MethodConfig, Setup

METHODS = (
    *("tom", "tom-literal", "tom-blind", "compliant", "selfish", "multi-objective"),
    *("kl-reference", "shielded", "gail", "behavior-cloning", "fixed-blend", "hazard-threshold"),
    "path-kl",
)


def check_name(name: str, options: str) -> None:
    """Needs no JAX."""
    if name not in METHODS and not plugins.is_link(name):
        raise unknown_name("--method", name, [*METHODS, "MODULE:FACTORY"])
    if _parse(options) and name in METHODS:
        raise InputError(f"--method_options is for a method of your own; {name} has flags")


def is_matched(name: str, given: Mapping[str, Any]) -> bool:
    """Whether this is a baseline whose knob is left to be set by the budget."""
    variant = getattr(_module(name), "Matched", None) if name in METHODS else None
    if variant is None:
        return False
    fixed = [flag for flag in variant.knobs if flag in given]
    if fixed and given.get("matched"):
        raise InputError(f"--matched tunes {name} to the budget itself; leave out --{fixed[0]}")
    return bool(given.get("matched", not fixed))


def config(name: str, matched: bool = False) -> "MethodConfig":
    if name in METHODS:
        found: MethodConfig = getattr(_module(name), "Matched" if matched else "Config")()
        return found
    from tomrl.algorithms.custom import Config

    return Config()


def make(name: str, options: str, setup: "Setup") -> "Algorithm":
    from tomrl.algorithms import custom

    if name in METHODS:
        return custom.traced(_module(name).make(setup))
    with plugins.blaming(f"--method={name}"):
        return custom.traced(plugins.find(name)(setup, **_parse(options)))


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"tomrl.algorithms.methods.{name.replace('-', '_')}")


def _parse(options: str) -> dict[str, Any]:
    """A value is a number, True or False if it reads as one, and otherwise text."""
    parsed: dict[str, Any] = {}
    for entry in filter(str.strip, options.split(",")):
        if not (match := re.fullmatch(r"\s*(\w+)\s*=\s*(\S.*?)\s*", entry)) or match[1] in parsed:
            raise InputError(f"--method_options={options}: write NAME=VALUE,NAME=VALUE, each once")
        try:
            parsed[match[1]] = ast.literal_eval(
                {"true": "True", "false": "False"}.get(match[2], match[2])
            )
        except (ValueError, SyntaxError):
            parsed[match[1]] = match[2]
    return parsed
