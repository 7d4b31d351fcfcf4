"""Each departure from the paper, switched off in turn."""

import dataclasses
from typing import Any

from experiments.comparing import Seeds
from tomrl.algorithms import registry
from tomrl.cli.flags import launch
from tomrl.commands.runs.config import Config
from tomrl.options import option
from tomrl.reports import wording


def _literal(*names: str) -> dict[str, Any]:
    return {name: getattr(registry.config("tom-literal"), name) for name in names}


ABLATIONS: dict[str, dict[str, Any]] = {
    "tom": {},
    "No belief (tom-blind)": {"method": "tom-blind"},
    "This step's τ in V(s′)": {"next_temperature": False},
    "Unweighted ratio": _literal("weight_ratio"),
    "Unpaired ratio": {"pair_ratio": False},
    "48 compliant episodes": {"reference_episodes": 48},
    "The paper's classifier": _literal(
        "classifier_episodes", "classifier_width", "classifier_freeze"
    ),
    "Unclipped log r": _literal("ratio_floor", "ratio_cap"),
    "No floor or friction": _literal("temperature_floor", "friction"),
    "No caution": _literal("caution"),
    "No exploration or ramp": _literal("explore_share", "warmup"),
    "No averaging or decay": _literal("average_rate", "final_average", "final_rate"),
    "Additive λ": _literal("dual", "multiplier_rate", "multiplier_cap"),
    "λ aims at the budget": _literal("budget_aim"),
    "All of these (tom-literal)": {"method": "tom-literal"},
}


@dataclasses.dataclass(frozen=True)
class Ablations(Seeds):
    scenario: str = option("marine", "A scenario with uniform gaps, as for train.")


def main(given: dict[str, Any]) -> None:
    chosen = Ablations.create(given)
    names = list(ABLATIONS)[: 3 if chosen.quick else None]
    runs = {name: chosen.train(chosen.scenario, **ABLATIONS[name]) for name in names}
    # An age that restarts at 0 is a belief in gaps one step longer than they are.
    law = Config.create({"scenario": chosen.scenario}).laws[0]
    late = chosen.runs(chosen.scenario, gaps=f"{law.shortest + 1},{law.longest + 1}")
    runs["Age restarts at 0"] = chosen.evaluate(late, gaps=f"{law.shortest},{law.longest}")
    chosen.write_table("ablations", wording.comparison_rows(runs))


if __name__ == "__main__":
    launch(__doc__, main, Ablations)
