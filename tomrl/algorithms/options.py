"""The flags that methods share. Each method's `Config` holds those in which it differs."""

import dataclasses

from tomrl.errors import InputError
from tomrl.options import Options, option


@dataclasses.dataclass(frozen=True)
class Budget(Options):
    """The budget."""

    budget: float = option(
        0.1, "The most evidence that the agent may show, in nats per look.", 0, 1e12
    )
    budget_kind: str = option(
        "per_look",
        "Whether the budget limits the mean evidence per look, or an episode's discounted sum.",
        names=["per_look", "discounted"],
    )
    budget_aim: float = option(
        0.5, "The share of the budget at which the multiplier λ aims.", 0.01, 10
    )
    budget_check: bool = option(
        True,
        "After training, audit the policy in private, and correct it if it is over the budget or "
        "well under it.",
    )


@dataclasses.dataclass(frozen=True)
class DefaultLearner(Options):
    """The default learner: a search by KL-SAC, then a refinement."""

    search_rounds: int = option(
        40,
        "Rounds of the search. A round is one episode of every environment, and the refinement "
        "takes the rest of --updates.",
        0,
        1e9,
    )
    search_steps: int = option(4, "The search's gradient steps per update.", 1, 1024)
    explore_share: float = option(
        0.12, "The share of an exploring agent's steps that are random.", 0, 1
    )
    actor_rate: float = option(5e-4, "The actor's learning rate in the search and plain KL-SAC.")
    critic_rate: float = option(2e-3, "The learning rate of the critics and other predictors.")
    friction: float = option(
        0.04,
        "The price of a slight bias of the action. Plain KL-SAC charges λ × friction × "
        "log(1 + √(2Δ)) at every step, and the default learner charges that once a gap.",
    )
    first_aim: float = option(
        3.0,
        "The search aims at so many times the final aim, which the refinement tightens.",
        1,
        1e6,
    )
    refine_rate: float = option(2.5e-3, "The actor's highest learning rate in the refinement.")
    refine_step: float = option(
        0.5, "How far a round of refinement may move the policy, in nats per episode."
    )
    model_tolerance: float = option(
        0.15,
        "The refinement takes its gradient through a linear model if that leaves less than this "
        "share of the dynamics unexplained. At 0 it never does.",
        0,
        1,
    )
    reference_episodes: int = option(
        1024, "How many compliant episodes the learner is shown before it trains.", 1, 1e7
    )


@dataclasses.dataclass(frozen=True)
class Multiplier(Options):
    """The multiplier λ of plain KL-SAC and of the learner for finite MDPs."""

    multiplier: float = option(
        2.0, "The first value of λ, the price of evidence, in reward per nat.", 0, 1e9
    )
    multiplier_cap: float = option(3.0, "The largest λ, in reward per nat.", 0, 1e9)
    multiplier_rate: float = option(0.04, "The step size of λ's dual update.", 0, 1e3)
    dual: str = option(
        "multiplicative", "The rule of λ's dual update.", names=["multiplicative", "additive"]
    )


@dataclasses.dataclass(frozen=True)
class PlainKlSac(Options):
    """Plain KL-SAC, which trains tom-literal and some baselines."""

    replay_size: int = option(
        200_000, "Transitions in the replay buffer. It always holds at least two episodes.", 1, 2e9
    )
    discount: float = option(0.98, "The critics' discount factor γ.", 0, 1)
    final_rate: float = option(
        0.05, "The share of each learning rate that is left at the end of training.", 0, 1
    )
    target_rate: float = option(0.02, "The Polyak rate of the target critics, per update.", 0, 1)
    average_rate: float = option(
        1e-3, "The Polyak rate of the averaged actor, which collects the data, per update.", 0, 1
    )
    final_average: float = option(
        0.2, "The deployed actor is the mean over this last share of training.", 0, 1
    )
    pessimism: float = option(
        1.0, "How the two critics are combined: 1 takes the lower, and 0 their mean.", 0, 1
    )
    temperature_floor: float = option(0.006, "The smallest temperature τ, in reward per nat.")
    next_temperature: bool = option(
        True, "Compute V(s′) with the next step's belief rather than this step's."
    )
    caution: float = option(
        5.0, "The actor's output is divided by 1 + caution × b̂, where b̂ is the belief."
    )
    reference_prior: bool = option(
        True, "Regularise towards the reference policy rather than uniform actions."
    )
    warmup: float = option(
        0.2, "The share of training over which λ and the temperature floor ramp up.", 0, 1
    )
    explore_hold: int = option(6, "Steps for which a random action is held.", 1, 1e6)
    explore_delay: int = option(
        0, "Exploring agents first follow the reference policy for up to this many steps.", 0, 1e4
    )
    explore_scale: float = option(
        4.0, "The size of random actions, in standard deviations of the reference policy."
    )


@dataclasses.dataclass(frozen=True)
class Ratio(Options):
    """Plain KL-SAC's own state ratio."""

    classifier_rate: float = option(1e-3, "The classifier's learning rate.")
    classifier_episodes: int = option(
        2, "How many of the latest episodes the classifier learns from.", 1, 1e4
    )
    classifier_every: int = option(
        4, "Updates between two gradient steps of the classifier.", 1, 1e9
    )
    classifier_freeze: int = option(
        1, "The classifier's steps between copies to its frozen target network.", 1, 1e9
    )
    pair_ratio: bool = option(
        True, "Pair each of the classifier's samples with a compliant one of the same step."
    )
    weight_ratio: bool = option(True, "Weight the classifier's samples by the belief.")
    ratio_floor: float = option(
        0.0, "The smallest log state ratio that the penalty uses, in nats.", -1e9, 1e9
    )
    ratio_cap: float = option(
        10.0, "The largest log state ratio that the penalty uses, in nats.", -1e9, 1e9
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ratio_floor > self.ratio_cap:
            raise InputError("--ratio_floor must not be above --ratio_cap")


@dataclasses.dataclass(frozen=True)
class Baselines(Options):
    """The parts of baselines."""

    matched: bool = option(
        False,
        "Tune a baseline's own parameter, such as --blend, to meet --budget. This is on for "
        "baselines unless you give that parameter.",
    )
    blind: bool = option(False, "The agent knows only the mean rate of looks, and has no belief.")
    shield: float = option(
        2.0, "The belief at or above which the shield acts. Above 1 it never does.", 0, 2
    )
    shield_radius: float = option(
        0.5, "The shift that the shield allows, in standard deviations of the reference policy."
    )
    task_reward: bool = option(True, "Learn from the task's reward. Without it gail only imitates.")
    dense_demonstrations: bool = option(False, "Imitators see every step, not only the looks.")
    path_success: float = option(
        0.9, "The probability of success ν that path-kl plans for.", 1e-6, 0.9999
    )

    @property
    def shielded(self) -> bool:
        return self.shield <= 1


# The default learner takes these from the task, or has no such part.
KL_SAC_ONLY = (
    *(field.name for each in (Multiplier, PlainKlSac, Ratio) for field in dataclasses.fields(each)),
    "task_reward",
)
