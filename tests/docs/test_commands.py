"""Every command line in the manual is one that the command accepts."""

import re
import shlex
from pathlib import Path

import pytest

from tomrl.cli.main import COMMANDS

ROOT = Path(__file__).parents[2]
LINES = {
    line
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    for line in re.findall(r"^tomrl \w.*", block.replace("\\\n", ""), re.MULTILINE)
}


def test_the_manual_shows_every_command():
    assert {line.split()[1] for line in LINES} == set(COMMANDS)


@pytest.mark.parametrize("line", sorted(LINES))
def test_its_flags_are_known_and_complete(line):
    _, name, *flags = shlex.split(line.removesuffix("&"), comments=True)
    assert len(COMMANDS[name].parse(name, flags)) == len(flags)
