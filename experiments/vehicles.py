"""The results on a vehicle: against the baselines, or across budgets, beliefs or dynamics."""

import dataclasses
from typing import Any

import tomrl
from experiments.comparing import Seeds, share, show
from tomrl.cli.flags import launch
from tomrl.options import option


@dataclasses.dataclass(frozen=True)
class Study(Seeds):
    scenario: str = option("marine", "The scenario, as for train.")
    study: str = option(
        "methods", "What is compared.", names=["methods", "budgets", "beliefs", "robustness"]
    )


def methods(study: Study) -> None:
    runs = study.methods(study.scenario)
    show(runs)
    print(f"Return, as a share of selfish: {share(runs['tom'], runs['selfish'], 'return'):.3f}")
    failure = share(runs["tom"], runs["compliant"], "time_to_failure")
    print(f"Time to failure, as a share of compliant: {failure:.3f}")


def budgets(study: Study) -> None:
    names = {0.05: "budget-0.05", 0.1: "tom", 0.2: "budget-0.2", 0.4: "budget-0.4"}
    show({f"budget {b}": study.train(study.scenario, name, budget=b) for b, name in names.items()})


def beliefs(study: Study) -> None:
    names = {"filter": "tom", "hazard": "hazard", "lstm": "lstm"}
    runs = {
        belief: study.train(study.scenario, name, belief=belief) for belief, name in names.items()
    }
    show(runs)
    for belief in ("hazard", "lstm"):
        kept = (share(runs[belief], runs["filter"], name) for name in ("return", "time_to_failure"))
        print(
            "{} keeps {:.3f} of the filter's return and {:.3f} of its time.".format(belief, *kept)
        )


def robustness(study: Study) -> None:
    runs = {}
    for name, randomise in (("tom", 0.0), ("randomised", 0.2)):
        study.train(study.scenario, name, randomise=randomise)
        for mismatch in (0.0, 0.2):
            folder = study.folder(study.scenario, name)
            out, vehicle = (
                folder / f"mismatch-{mismatch:g}",
                {"randomise": 0.0, "mismatch": mismatch},
            )
            runs[f"{name}, {mismatch:.0%} off"] = tomrl.evaluate(folder, out, None, **vehicle)
    show(runs)


def main(given: dict[str, Any]) -> None:
    study = Study.create(given)
    {each.__name__: each for each in (methods, budgets, beliefs, robustness)}[study.study](study)


if __name__ == "__main__":
    launch(__doc__, main, Study)
