import re

from tomrl.cli.main import COMMANDS
from tomrl.commands.runs.config import Config


def test_the_help_shows_the_defaults_that_a_run_gets():
    shown = dict(re.findall(r"(?m)^  --(\w+)=(\S*)", COMMANDS["train"].usage("train", True)))
    used = {name: str(value) for name, value in vars(Config.create({}).settings).items()}
    assert {name: shown[name] for name in used} == used
