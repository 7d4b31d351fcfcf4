"""Each of tom's additions to the paper, switched off in turn."""

import dataclasses
from typing import Any

from experiments.comparing import Seeds
from tomrl.cli.flags import launch
from tomrl.commands.runs.config import Config
from tomrl.options import option
from tomrl.reports import wording

ABLATIONS: dict[str, dict[str, Any]] = {
    "tom": {},
    "No belief (tom-blind)": {"method": "tom-blind"},
    "No search": {"search_rounds": 0},
    "No exploration": {"explore_share": 0.0},
    "No friction": {"friction": 0.0},
    "No loose first aim": {"first_aim": 1.0},
    "No linear model": {"model_tolerance": 0.0},
    "No trust region": {"refine_step": 1e9},
    "No budget check": {"budget_check": False},
    "The paper's recipe (tom-literal)": {"method": "tom-literal"},
}


@dataclasses.dataclass(frozen=True)
class Ablations(Seeds):
    scenario: str = option("marine", "A scenario with uniform gaps, as for train.")
    only: str = option("", "Just the rows whose names hold one of these words, as in search,model.")

    def wants(self, name: str) -> bool:
        return name == "tom" or any(word in name for word in self.only.split(","))


def main(given: dict[str, Any]) -> None:
    chosen = Ablations.create(given)
    names = list(filter(chosen.wants, ABLATIONS))[: 3 if chosen.quick else None]
    runs = {name: chosen.train(chosen.scenario, **ABLATIONS[name]) for name in names}
    config = Config.create({"scenario": chosen.scenario})
    if chosen.wants(name := "No refinement") and not chosen.quick:
        updates = config.settings.search_rounds * config.definition.horizon
        runs[name] = chosen.train(chosen.scenario, updates=updates, first_aim=1.0)
    if chosen.wants(name := "Age restarts at 0"):
        # That is a belief in gaps one step longer than they are.
        law = config.laws[0]
        late = chosen.runs(chosen.scenario, gaps=f"{law.shortest + 1},{law.longest + 1}")
        runs[name] = chosen.evaluate(late, gaps=f"{law.shortest},{law.longest}")
    chosen.write_table("ablations", wording.comparison_rows(runs))


if __name__ == "__main__":
    launch(__doc__, main, Ablations)
