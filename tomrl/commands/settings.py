"""The flags of each command, put together from the packages' own. Nothing here imports JAX."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from tomrl.algorithms import registry
from tomrl.algorithms.defaults import tom_defaults
from tomrl.algorithms.options import (
    Baselines,
    Budget,
    DefaultLearner,
    Multiplier,
    PlainKlSac,
    Ratio,
)
from tomrl.belief.options import Supervising, Tokens, Watching
from tomrl.options import MAX_SEED, Options, option
from tomrl.policies.options import Rules
from tomrl.scenarios.options import Variation
from tomrl.supervisor.options import Audit
from tomrl.training.options import Hardware, Sizes

_SCENARIO = (
    "marine, aerial-half, aerial-quadrant, a lake's .toml file, package.module:factory, a line "
    "task such as line-graze, or a finite MDP: corridor, grid, or a .json or .npz file."
)
_METHOD = f"{', '.join(registry.METHODS)}, or package.module:factory."
_METHOD_OPTIONS = "NAME=VALUE,NAME=VALUE for a method's factory of your own."
_KL_SAC_ENVS = 64  # It takes one gradient step an update, so more would only cost time.
# What `tomrl train` derives from its default scenario: 300 steps, gaps of 15.
DERIVED = tom_defaults(300, 15.0)


@dataclasses.dataclass(frozen=True)
class Settings(
    Sizes,
    Watching,
    Budget,
    DefaultLearner,
    Multiplier,
    PlainKlSac,
    Ratio,
    Baselines,
    Rules,
    Audit,
    Variation,
):
    """What is trained, and on what."""

    scenario: str = option("marine", _SCENARIO)
    method: str = option("tom", _METHOD)
    method_options: str = option("", _METHOD_OPTIONS)

    def __post_init__(self) -> None:
        super().__post_init__()
        registry.check_name(self.method, self.method_options)


@dataclasses.dataclass(frozen=True)
class Training(Settings, Hardware):
    """The flags of `train`."""


@dataclasses.dataclass(frozen=True)
class Evaluation(Audit, Rules, Variation, Supervising):
    """The audit's supervisor and seed."""

    gaps: str = option(
        "", "The supervisor's true gap law, as for train. A run keeps its own belief."
    )
    evaluation_seed: int = option(
        1, "The seed of the episodes and the auditor. The audit after training uses 0.", 0, MAX_SEED
    )


@dataclasses.dataclass(frozen=True)
class Outsider(Tokens):
    """A policy or episodes of your own, instead of --run."""

    scenario: str = option("", "The scenario of --policy or --episodes_from, as for train.")
    policy: str = option("", "package.module:factory, which returns a tomrl.Policy.")
    episodes_from: str = option("", "An .npz file of state, action, observed and maybe reward.")
    reference_from: str = option(
        "", "A file like --episodes_from, of compliant episodes. It takes the place of --scenario."
    )
    budget: float = option(
        0.1,
        "The most evidence that the agent may show, in nats per look. A scenario may have its own "
        "default.",
        0,
        1e12,
    )


@dataclasses.dataclass(frozen=True)
class Evaluating(Outsider, Evaluation):
    """What its return is compared with."""

    selfish_run: str = option("", "A finished run of --method=selfish on the same scenario.")


@dataclasses.dataclass(frozen=True)
class Exporting(Options):
    """Which policy."""

    seed: int = option(0, "Which of the run's seeds; by default its first.", 0, MAX_SEED)
    force: bool = option(
        False, "Write the policy even if its verdict is not met, or its run is not finished."
    )


@dataclasses.dataclass(frozen=True)
class Search(Options):
    """The search."""

    mean_gap: float = option(0.0, "The mean gap, in steps; 0 for the middle of --gaps=L,U.")
    solves: int = option(
        20, "On a finite MDP: exact solves from each of the three standard gap laws.", 0, 1e4
    )
    population: int = option(
        8, "On other scenarios: gap laws that are tried in each round.", 1, 4096
    )
    rounds: int = option(2, "Rounds of that search, each around the best gap law so far.", 1, 100)
    confirm_seeds: int = option(3, "Fresh seeds for the winner and each standard law.", 1, 1000)


@dataclasses.dataclass(frozen=True)
class Scheduling(Search, Training):
    """The flags of `schedule`."""


@dataclasses.dataclass(frozen=True)
class Benchmarking(Sizes, DefaultLearner, PlainKlSac, Ratio, Baselines, Rules, Hardware):
    """What is scored."""

    method: str = option("tom", _METHOD)
    method_options: str = option("", _METHOD_OPTIONS)
    suite: int = option(
        2,
        "The version of the suite. Without it, 1 is taken if --tasks or the results in --out "
        "belong to that one.",
        1,
        2,
    )
    quick: bool = option(
        False, "Run only a few tasks with exact optima, which takes minutes instead of hours."
    )
    tasks: str = option("", "Run only these tasks or agents, named with commas between.")
    detector: str = option(
        "",
        "Score this detector on the supervisors' track, instead of a method: MODULE:FUNCTION, "
        "auditor, normal-laws, histograms, oblique or classifier.",
    )
    witness: str = option("", "Score this witness on the supervisors' track: MODULE:FUNCTION.")
    seed: int = option(500, "The first seed. Seeds from 500 were not used in tuning.", 0, MAX_SEED)


def resolve(
    given: Mapping[str, Any],
    scenario: Mapping[str, Mapping[str, Any]],
    task: tuple[int, float] | None = None,
    discrete: bool = False,
) -> Settings:
    """The learner's defaults, then the scenario's, the method's, the pair's, and what was given.

    `task` is the horizon and the mean gap, unless it is a finite MDP. A scenario's
    `kl-sac` settings, and those for a method, are tuned to it. The default learner has none,
    and is the only one with networks for `discrete` actions.
    """
    asked, shared = Settings.create(given), scenario.get("*", {})
    matched = registry.is_matched(asked.method, given)
    config = registry.config(asked.method, matched)
    base, own = {"envs": _KL_SAC_ENVS, **scenario.get("kl-sac", {})}, dict(vars(config))
    if not (matched and config.default_learner):
        own |= scenario.get(asked.method, {})
    if task and (config.default_learner or (discrete and config.discrete)):
        base = tom_defaults(*task)
    merged = {**base, **shared, **own, **given}
    merged = {"auditor": merged.get("evidence", "single"), **merged, "matched": matched}
    return Settings.create(merged | ({} if config.trains else {"updates": 0}))
