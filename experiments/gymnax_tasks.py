"""tom at its defaults in gymnax's CartPole and Pendulum, under competent references."""

import dataclasses
from typing import Any

from experiments.comparing import Seeds, show
from tomrl.cli.flags import launch
from tomrl.options import option
from tomrl.suite.gymnax_tasks import cartpole, pendulum

# Stored runs name the tasks by this module.
__all__ = ["cartpole", "pendulum"]


@dataclasses.dataclass(frozen=True)
class Gymnax(Seeds):
    seeds: int = option(1, "Seeds for each task.", 1, 1000)
    tasks: str = option("cartpole,pendulum", "Their names, with commas.")


def main(given: dict[str, Any]) -> None:
    chosen = Gymnax.create(given)
    names = chosen.some(chosen.tasks.split(","))
    show({name: chosen.train(f"experiments.gymnax_tasks:{name}") for name in names})


if __name__ == "__main__":
    launch(__doc__, main, Gymnax)
