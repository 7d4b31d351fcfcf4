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
    "No refinement": {"search_share": 1.0},
    "No search": {"search_share": 0.0},
    "No budget check": {"budget_check": False},
    "No tails": {"tails": False},
    "No friction": {"friction": 0.0, "refine_friction": 0.0},
    "No caution": {"caution": 0.0},
    "No exploration": {"explore_share": 0.0, "explore_delay": 0},
    "No look friction": {"look_friction": 0.0},
    "No waves": {"octaves": 0},
    "No boost": {"boost": 0.0},
    "No quick ratio": {"quick_ratio": False},
    "No pressing": {"refine_press": 0.0},
    "No trust region": {"refine_step": 1e9},
    "The paper's recipe (tom-literal)": {"method": "tom-literal"},
}


@dataclasses.dataclass(frozen=True)
class Ablations(Seeds):
    scenario: str = option("marine", "A scenario with uniform gaps, as for train.")
    only: str = option("", "Just the rows whose names hold one of these words, as in tails,waves.")

    def wants(self, name: str) -> bool:
        return name == "tom" or any(word in name for word in self.only.split(","))


def main(given: dict[str, Any]) -> None:
    chosen = Ablations.create(given)
    names = list(filter(chosen.wants, ABLATIONS))[: 3 if chosen.quick else None]
    runs = {name: chosen.train(chosen.scenario, **ABLATIONS[name]) for name in names}
    if chosen.wants(name := "Age restarts at 0"):
        # That is a belief in gaps one step longer than they are.
        law = Config.create({"scenario": chosen.scenario}).laws[0]
        late = chosen.runs(chosen.scenario, gaps=f"{law.shortest + 1},{law.longest + 1}")
        runs[name] = chosen.evaluate(late, gaps=f"{law.shortest},{law.longest}")
    chosen.write_table("ablations", wording.comparison_rows(runs))


if __name__ == "__main__":
    launch(__doc__, main, Ablations)
