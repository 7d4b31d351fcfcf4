"""What a compliant and a selfish agent earn, to put beside a policy's own return."""

from typing import Any

import numpy as np
import scipy.sparse

from tomrl.commands.runs.config import Config
from tomrl.commands.settings import Evaluation
from tomrl.errors import InputError
from tomrl.files.names import RESULTS
from tomrl.files.paths import PathLike, local_path
from tomrl.files.text import read_json
from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.finite.definition import FiniteMdp
from tomrl.scenarios.options import Variation

_MOST_WORK = 10**9  # Multiply-adds.


def measure(config: Config, compliant: Episodes) -> dict[str, Any]:
    """Entries of `results.json`."""
    definition = config.definition
    found = {"compliant_return": float(compliant.score.sum(axis=1, dtype=np.float64).mean())}
    mdp = definition.finite_model()
    if mdp and np.count_nonzero(mdp.transition) * mdp.horizon <= _MOST_WORK:
        followed, best = _values(mdp)
        found |= {"compliant_return": followed} if definition.tabular else {}
        source = "exact" if definition.tabular else "grid"
        return found | {"selfish_return": best, "selfish_source": source}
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


def of_run(run: PathLike, config: Config, evaluation: Evaluation) -> dict[str, Any]:
    """The same entries from a selfish `run`, if the user has named one."""
    if not run:
        return {}
    folder = local_path(run, "selfish_run")
    other, vehicle = Config.read(folder), Variation.within(vars(evaluation))
    faults = {
        "was not trained with --method=selfish": other.settings.method != "selfish",
        "is on another scenario": not other.definition.matches(config.definition),
        "is on a vehicle that varies otherwise": Variation.within(vars(other.settings)) != vehicle,
        "is not finished": not (folder / RESULTS).is_file(),
    }
    if any(faults.values()):
        raise InputError(f"--selfish_run={folder} {max(faults, key=faults.__getitem__)}")
    earned = read_json(folder / RESULTS, own=True)["summary"]["return"]["mean"]
    return {"selfish_return": earned, "selfish_source": "run", "selfish_run": folder.resolve().name}
