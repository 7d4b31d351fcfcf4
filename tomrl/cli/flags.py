"""A command's absl flags, made from the fields of its options."""

import dataclasses
import logging
import re
import sys
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from absl import flags

from tomrl import backend
from tomrl.errors import InputError, TomrlError, unknown_name
from tomrl.options import Options

_DEFINERS: dict[type, Callable[..., Any]] = {
    bool: flags.DEFINE_boolean,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
}
_DERIVED = (
    "(*) This is the default of tom on marine. It depends on the scenario and the method, and a "
    "run's config.json records the value that it used."
)
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|Out of memory|bad_alloc|can't start new thread")


class _Once(logging.Filter):
    """A sweep reads one file for every run, and need say so only once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if not record.name.startswith(("tomrl.scenarios", "tomrl.belief")):
            return True
        new = (text := record.getMessage()) not in self._said
        self._said.add(text)
        return new


class _ListParser(flags.ArgumentParser[Any]):
    """One value, or a list of several."""

    def __init__(self, kind: type, separators: str) -> None:
        self._one = flags.BooleanParser().parse if kind is bool else kind
        self._separators = separators

    def parse(self, argument: str) -> Any:
        values = [self._one(part.strip()) for part in re.split(self._separators, argument)]
        return values if len(values) > 1 else values[0]


@dataclasses.dataclass(frozen=True)
class Command:
    """`action` receives the flags that were given, by name."""

    summary: str
    action: Callable[[dict[str, Any]], None]
    options: type[Options] = Options
    required: Mapping[str, str] = dataclasses.field(default_factory=dict)  # Paths, and meanings.
    optional: Mapping[str, str] = dataclasses.field(default_factory=dict)
    lists: Collection[str] = ()  # Options that may be given several values.
    common: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)  # For --help.
    # Defaults that depend on the task or the method, as they are if no flag is given.
    derived: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def brief(self) -> str:
        return self.summary.partition(". ")[0].removesuffix(".") + "."

    def run(self, name: str, arguments: Sequence[str]) -> int:
        """The exit status. A user's mistake is one message, with no traceback."""
        if {"--help", "-h", "-help", "--helpshort", "--helpfull"} & set(arguments):
            print(self.usage(name, "--helpfull" in arguments))
            return 0
        log, handler = logging.getLogger("tomrl"), logging.StreamHandler()
        handler.addFilter(_Once())
        log.addHandler(handler)
        level = log.level
        log.setLevel(logging.INFO)
        log.propagate = False
        try:
            with backend.single_precision():
                self.action(self.parse(name, arguments))
        except (TomrlError, OSError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except (MemoryError, RuntimeError) as error:
            if not (isinstance(error, MemoryError) or _EXHAUSTED.search(str(error))):
                raise
            print(f"{name}: out of memory. Ask for less, or raise the limit.", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print(f"\n{name}: interrupted. The same command carries on.", file=sys.stderr)
            return 130
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
            log.propagate = True
        return 0

    def parse(self, name: str, arguments: Sequence[str]) -> dict[str, Any]:
        values = flags.FlagValues()
        for flag, meaning in {**self.required, **self.optional}.items():
            flags.DEFINE_string(flag, None, meaning, flag_values=values)
        for field in dataclasses.fields(self.options):
            kind, meaning = type(field.default), field.metadata["meaning"]
            if field.name in self.lists:
                whole = field.name.endswith(("gaps", "options", "sees"))
                # A comma before NAME: is within one value, as in x:0.5,y:0.5.
                others = ";|,(?![^,;]*:)" if field.name == "look_noise" else "[;,]"
                parser = _ListParser(kind, ";" if whole else others)
                flag_ = flags.Flag(parser, None, field.name, None, meaning, boolean=kind is bool)
                flags.DEFINE_flag(flag_, values)
            else:
                _DEFINERS[kind](field.name, field.default, meaning, flag_values=values)
        try:
            rest = values([name, *arguments])[1:]
        except flags.UnrecognizedFlagError as error:
            raise unknown_name("flag", f"--{error.flagname}", [f"--{f}" for f in values]) from None
        except flags.Error as error:
            raise InputError(str(error)) from None
        except UnicodeDecodeError:
            raise InputError("--flagfile must be saved as UTF-8") from None
        if rest:
            raise InputError(f"{rest[0]!r} is not a flag; write --name=value")
        given = {flag: values[flag].value for flag in values if values[flag].present}
        for flag, meaning in self.required.items():
            if not given.get(flag):
                raise InputError(f"--{flag} is required. {meaning}")
        return given

    def groups(self, full: bool) -> dict[str, list[tuple[str, str]]]:
        """Each flag with its default, and its meaning, under headings. The paths come under "".

        These are the `common` flags, or else all under the headings of their classes.
        """
        fields = {field.name: field for field in dataclasses.fields(self.options)}
        groups = dict(self.common)
        if full or not groups:
            homes = [home for home in self.options.__mro__ if issubclass(home, Options)]
            owned = {home: vars(home).get("__annotations__", {}) for home in homes}
            groups = {}
            for home, names in owned.items():  # A flag that a class defines anew is listed once.
                listed = [flag for each in groups.values() for flag in each]
                if own := [flag for flag in names if flag not in listed]:
                    groups[_heading(home)] = own
        paths = [(f"--{flag}=... (required)", text) for flag, text in self.required.items()]
        paths += [(f"--{flag}=PATH", text) for flag, text in self.optional.items()]
        paths.append(("--flagfile=PATH", "Reads more flags from a file, one on a line."))
        return {"": paths} | {
            heading.splitlines()[0].removesuffix("."): [self._flag(fields[flag]) for flag in names]
            for heading, names in groups.items()
        }

    def _flag(self, field: dataclasses.Field[Any]) -> tuple[str, str]:
        valid = f" One of {', '.join(field.metadata['names'])}." * bool(field.metadata["names"])
        text = field.metadata["meaning"] + valid + " (*)" * (field.name in self.derived)
        return f"--{field.name}={self.derived.get(field.name, field.default)}", text

    def usage(self, name: str, full: bool) -> str:
        groups, lines = self.groups(full), textwrap.wrap(f"{name}: {self.summary}", 100)
        for heading, entries in groups.items():
            lines += ["", f"{heading}:"] if heading else [""]
            lines += [line for entry in entries for line in _entry(*entry)]
        if self.derived:
            lines += ["", *textwrap.wrap(_DERIVED, 100)]
        if rest := sum(map(len, self.groups(True).values())) - sum(map(len, groups.values())):
            lines += ["", f"--helpfull shows these and {rest} more."]
        return "\n".join(lines)


def _heading(home: type) -> str:
    """Its docstring. A dataclass without one is given its signature as that."""
    text = home.__doc__ or ""
    return home.__name__ if text.startswith(f"{home.__name__}(") else text


def _entry(flag: str, text: str) -> list[str]:
    return textwrap.wrap(
        text,
        100,
        initial_indent=f"  {flag:30} ",
        subsequent_indent=" " * 33,
        break_on_hyphens=False,
    )


def launch(
    summary: str | None, action: Callable[[dict[str, Any]], None], options: type[Options]
) -> None:
    """Runs a script as a command, and exits."""
    sys.exit(Command(summary or "", action, options).run(Path(sys.argv[0]).stem, sys.argv[1:]))
