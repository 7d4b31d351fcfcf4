"""Appends every command and its flags to the page `commands.md`."""

import re

from sphinx.application import Sphinx

from tomrl.cli.main import COMMANDS


def _plain(text: str) -> str:
    """As Markdown, with each flag that it mentions set as code."""
    return re.sub(r"--\w+", r"`\g<0>`", re.sub(r"[*<$]", r"\\\g<0>", text))


def _markdown() -> str:
    """A group of flags that several commands share is listed under the first of them."""
    blocks, owners = [], {}
    for name, command in COMMANDS.items():
        blocks += [f"## `tomrl {name}`", _plain(command.summary)]
        shared: dict[str, list[str]] = {}
        for heading, entries in command.groups(full=True).items():
            owner = owners.setdefault(tuple(entries), name) if heading else name
            if owner != name:
                shared.setdefault(owner, []).append(f"*{heading}*")
                continue
            blocks += [f"**{_plain(heading)}**"] * bool(heading)
            blocks += [f"`{flag}`\n: {_plain(meaning)}" for flag, meaning in entries]
        for owner, headings in shared.items():
            link = f"[`tomrl {owner}`](#tomrl-{owner})"
            blocks.append(f"It also takes these groups of flags of {link}: {'; '.join(headings)}.")
    return "\n\n".join(blocks)


def _append(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "commands":
        source[0] += f"\n{_markdown()}\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", _append)
