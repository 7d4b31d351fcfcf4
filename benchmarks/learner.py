"""Times one configuration of tomrl. Run by the other benchmarks in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Mapping
from typing import Any

from tomrl.errors import TomrlError


def measure(
    settings: Mapping[str, Any], updates: int, repeats: int, horizon: int = 0
) -> dict[str, Any]:
    """Updates a second over all learners, the peak memory in MB, and the sizes that peers match."""
    request = json.dumps([settings, updates, repeats, horizon])
    # Compiling takes about half of the peak, so a size that had run before would seem smaller.
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return dict(ask([sys.executable, "-m", "benchmarks.learner", request], environment))


def ask(command: list[str], environment: dict[str, str]) -> Any:
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise TomrlError(f"{' '.join(command[1:])} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def _measure(settings: dict[str, Any], updates: int, repeats: int, horizon: int) -> dict[str, Any]:
    """The call that `tomrl train` makes, by default in its search. The first stretch warms up."""
    import dataclasses

    from tomrl.commands.runs.config import Config, split_hardware
    from tomrl.commands.runs.stored import make_trainer
    from tomrl.training import devices
    from tomrl.training.learners import Learners

    hardware, given = split_hardware({"search_rounds": 10**6, **settings})
    config = Config.create(given)
    if horizon:
        lake: Any = config.definition
        lake = dataclasses.replace(
            lake, constants=dataclasses.replace(lake.constants, horizon=horizon)
        )
        config = dataclasses.replace(config, definition=lake)
    devices.start_for([config.settings], hardware)
    learners, rates = Learners([make_trainer(config)], hardware), []
    for repeat in range(repeats + 1):
        began = time.perf_counter()
        learners.advance(learners.update + (updates if repeat else min(updates, 300)))
        rates.append(config.settings.seeds * updates / (time.perf_counter() - began))
    agent = learners.state.agent
    if config.default_learner:
        inputs = agent.round.acted.inputs.shape[-1]
    else:
        inputs = agent.actor.params["params"]["Dense_0"]["kernel"].shape[1]
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return {
        "rates": rates[1:],
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit,
        "devices": learners.parts[0].mesh.size,
        "inputs": inputs,
    }


if __name__ == "__main__":
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
