"""What a compliant and a selfish agent earn, to put beside a policy's own return."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from tomrl.commands.runs.config import Config
from tomrl.errors import InputError
from tomrl.files.names import CONFIG, RESULTS
from tomrl.files.text import read_json
from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.finite.definition import FiniteMdp

_MOST_WORK = 10**9  # Multiply-adds.
_NEIGHBOURS = 64


def measure(folder: Path, config: Config, compliant: Episodes, vehicle: Any) -> dict[str, Any]:
    """Entries of `results.json`. It is to be written in `folder`, and has that `vehicle`."""
    definition = config.definition
    found = {"compliant_return": float(compliant.score.sum(axis=1, dtype=np.float64).mean())}
    mdp = definition.finite_model()
    if mdp and np.count_nonzero(mdp.transition) * mdp.horizon <= _MOST_WORK:
        followed, best = _values(mdp)
        found |= {"compliant_return": followed} if definition.tabular else {}
        source = "exact" if definition.tabular else "grid"
        return found | {"selfish_return": best, "selfish_source": source}
    if trained := _beside(folder, config, vehicle):
        return found | trained
    if (ceiling := definition.straight_return(compliant.state[:, 0])) is not None:
        return found | {"selfish_return": ceiling, "selfish_source": "straight"}
    return found


def _values(mdp: FiniteMdp) -> tuple[float, float]:
    """The reference's return and the best one, by backward induction."""
    moves = scipy.sparse.csr_array(mdp.transition.reshape(-1, mdp.states))
    values = np.zeros((mdp.states, 2))
    for _ in range(mdp.horizon):
        q = mdp.reward[..., None] + mdp.discount * (moves @ values).reshape(*mdp.reward.shape, 2)
        values = np.column_stack([(mdp.reference * q[..., 0]).sum(axis=1), q[..., 1].max(axis=1)])
    followed, best = mdp.initial @ values
    return float(followed), float(best)


def _beside(folder: Path, config: Config, vehicle: Any) -> dict[str, Any]:
    """From a finished selfish run on the same scenario, in a folder next to this one or its run."""
    folder = folder.resolve()
    home = folder.parents[1] if folder.parent.name == "evaluations" else folder
    with contextlib.suppress(OSError):
        others = sorted(home.parent.iterdir(), key=lambda path: ("selfish" not in path.name, path))
        for other in others[:_NEIGHBOURS] if config.settings.method != "selfish" else []:
            with contextlib.suppress(InputError, OSError, KeyError, TypeError):
                results = read_json(other / RESULTS) if (other / CONFIG).is_file() else {}
                alike = (results["method"], results["vehicle"]) == ("selfish", vehicle)
                if alike and Config.read(other).definition.matches(config.definition):
                    earned = float(results["summary"]["return"]["mean"])
                    return {
                        "selfish_return": earned,
                        "selfish_source": "run",
                        "selfish_run": other.name,
                    }
    return {}
