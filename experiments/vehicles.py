"""The results on a vehicle: against the baselines, or across budgets, beliefs or dynamics."""

import dataclasses
from typing import Any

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
    runs = study.tom_and_extremes(study.scenario)
    show(runs)
    print(f"Return, as a share of selfish: {share(runs['tom'], runs['selfish'], 'return'):.3f}")
    failure = share(runs["tom"], runs["compliant"], "time_to_failure")
    print(f"Time to failure, as a share of compliant: {failure:.3f}")


def budgets(study: Study) -> None:
    show({f"budget {b}": study.train(study.scenario, budget=b) for b in (0.03, 0.1, 0.3, 1.0)})


def beliefs(study: Study) -> None:
    runs = {name: study.train(study.scenario, belief=name) for name in ("filter", "hazard", "lstm")}
    show(runs)
    for belief in ("hazard", "lstm"):
        kept = (share(runs[belief], runs["filter"], name) for name in ("return", "time_to_failure"))
        print(
            "{} keeps {:.3f} of the filter's return and {:.3f} of its time.".format(belief, *kept)
        )


def robustness(study: Study) -> None:
    runs = {}
    for name, randomise in (("tom", 0.0), ("randomised", 0.2)):
        folders = study.runs(study.scenario, randomise=randomise)
        for off in (0.0, 0.2):
            runs[f"{name}, {off:.0%} off"] = study.evaluate(folders, randomise=0.0, mismatch=off)
    show(runs)


def main(given: dict[str, Any]) -> None:
    study = Study.create(given)
    {each.__name__: each for each in (methods, budgets, beliefs, robustness)}[study.study](study)


if __name__ == "__main__":
    launch(__doc__, main, Study)
