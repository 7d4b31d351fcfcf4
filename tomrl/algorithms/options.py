"""The flags that methods share. Each method's `Config` holds those in which it differs."""

import dataclasses

from tomrl.errors import InputError
from tomrl.options import Options, option

# The two-stage learner takes these from the task, or has no such part.
KL_SAC_ONLY = (
    *("multiplier", "multiplier_cap", "multiplier_rate", "dual", "replay_size", "final_average"),
    *("temperature_floor", "next_temperature", "reference_prior", "explore_scale", "pair_ratio"),
    *("classifier_episodes", "classifier_every", "classifier_freeze", "weight_ratio"),
    "task_reward",
)


@dataclasses.dataclass(frozen=True)
class Budget(Options):
    """The budget, and the multiplier λ that keeps it."""

    budget: float = option(0.1, "Evidence allowed, in nats a look.", 0, 1e12)
    budget_kind: str = option(
        "per_look",
        "With discounted, the budget is an episode's discounted sum, in nats.",
        names=["per_look", "discounted"],
    )
    budget_aim: float = option(0.5, "Share of the budget at which λ aims.", 0.01, 10)
    multiplier: float = option(2.0, "λ at the start, in reward a nat.", 0, 1e9)
    multiplier_cap: float = option(3.0, "The largest λ, in reward a nat.", 0, 1e9)
    multiplier_rate: float = option(0.04, "λ's step size.", 0, 1e3)
    dual: str = option("multiplicative", "λ's rule.", names=["multiplicative", "additive"])


@dataclasses.dataclass(frozen=True)
class ActorCritic(Options):
    """The actor and the critics."""

    replay_size: int = option(200_000, "Transitions kept; at least two episodes are.", 1, 2e9)
    discount: float = option(0.98, "γ of the critic, a step.", 0, 1)
    actor_rate: float = option(5e-4, "The actor's learning rate.")
    critic_rate: float = option(2e-3, "The critics' learning rate.")
    final_rate: float = option(0.05, "Share of each learning rate left at the end.", 0, 1)
    target_rate: float = option(0.02, "How fast the target critics follow, an update.", 0, 1)
    average_rate: float = option(1e-3, "How fast the acting actor follows, an update.", 0, 1)
    final_average: float = option(
        0.2, "It is deployed as its mean over this share of training.", 0, 1
    )
    pessimism: float = option(1.0, "1 takes the lower critic, 0 their mean.", 0, 1)
    temperature_floor: float = option(0.006, "The least τ, in reward a nat.")
    next_temperature: bool = option(True, "V(s′) takes the next step's b̂, not this step's.")
    friction: float = option(0.04, "Each step also costs λ × friction × log(1 + √(2Δ)).")
    caution: float = option(5.0, "The actor's output is divided by 1 + caution × b̂.")
    reference_prior: bool = option(True, "Regularise towards π^S rather than uniform actions.")
    warmup: float = option(0.2, "Share of training over which λ and τ's floor ramp up.", 0, 1)


@dataclasses.dataclass(frozen=True)
class Stages(Options):
    """The two-stage learner: a search by KL-SAC, then a refinement."""

    search_share: float = option(0.4, "Share of the updates that KL-SAC's search takes.", 0, 1)
    search_steps: int = option(4, "Its gradient steps in an update.", 1, 1024)
    look_friction: float = option(0.5, "It adds this times the next rise of b̂ to --friction.")
    refine_step: float = option(0.5, "How far a round of refinement moves π, in nats an episode.")
    refine_floor: float = option(0.01, "τ's floor as that starts, as a share of τ's mean.")
    refine_friction: float = option(0.4, "Its charge on a slight bias, in nats a deviation a gap.")
    refine_press: float = option(0.75, "It prices states as if p^(1 - this) deceived.", 0, 1)
    octaves: int = option(0, "Waves of each state's size that the networks see too.", 0, 8)
    boost: float = option(0.0, "How much a large shift is magnified, to reach an action's bound.")
    quick_ratio: bool = option(False, "Its classifier takes more steps, and revives dead units.")
    margin: float = option(0.0, "It takes its own estimate to be too low by this share.", 0, 100)
    trial_audit: bool = option(False, "It is audited in private, and corrected by that.")
    tails: bool = option(True, "Extend log r beyond the sample of compliant states.")


@dataclasses.dataclass(frozen=True)
class Exploration(Options):
    """Exploration."""

    explore_share: float = option(0.12, "Share of an explorer's steps that are random.", 0, 1)
    explore_hold: int = option(6, "Steps for which a random action is held.", 1, 1e6)
    explore_delay: int = option(0, "Explorers comply for up to this many first steps.", 0, 1e4)
    explore_scale: float = option(4.0, "Size of random actions, in the reference's deviations.")


@dataclasses.dataclass(frozen=True)
class Ratio(Options):
    """The agent's own state ratio."""

    classifier_rate: float = option(1e-3, "The classifier's learning rate.")
    classifier_episodes: int = option(2, "Latest episodes that the classifier learns from.", 1, 1e4)
    reference_episodes: int = option(1024, "Compliant episodes that it compares them with.", 1, 1e7)
    classifier_every: int = option(4, "Updates for each step of the classifier.", 1, 1e9)
    classifier_freeze: int = option(1, "Its steps between copies to its frozen target.", 1, 1e9)
    pair_ratio: bool = option(True, "Pair its samples with compliant ones of the same step.")
    weight_ratio: bool = option(True, "Weight the classifier's samples by b̂.")
    ratio_floor: float = option(0.0, "The least log r in the penalty, in nats.", -1e9, 1e9)
    ratio_cap: float = option(10.0, "The largest log r in the penalty, in nats.", -1e9, 1e9)
    refit_episodes: int = option(
        4096, "Fresh episodes on which the final check refits it and sets p.", 0, 1e6
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.refit_episodes < 8:
            raise InputError("--refit_episodes must be 0 or at least 8")
        if self.ratio_floor > self.ratio_cap:
            raise InputError("--ratio_floor must not be above --ratio_cap")


@dataclasses.dataclass(frozen=True)
class Baselines(Options):
    """The parts of baselines."""

    matched: bool = option(
        False, "A baseline's knob is set to meet --budget. It is, unless you give the knob."
    )
    blind: bool = option(False, "The agent knows only the mean rate of looks, not b̂.")
    shield: float = option(2.0, "The b̂ from which the shield acts; above 1, never.", 0, 2)
    shield_radius: float = option(0.5, "The shift that it allows, in the reference's deviations.")
    task_reward: bool = option(True, "Learn from the task's reward. Without it gail only imitates.")
    dense_demonstrations: bool = option(False, "Imitators see every step, not only the looks.")
    path_success: float = option(0.9, "ν: the success that path-kl plans for.", 1e-6, 0.9999)

    @property
    def shielded(self) -> bool:
        return self.shield <= 1
