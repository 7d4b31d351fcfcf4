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
    multiplier: float = option(
        2.0, "The first value of λ, the price of evidence, in reward per nat.", 0, 1e9
    )
    multiplier_cap: float = option(3.0, "The largest λ, in reward per nat.", 0, 1e9)
    multiplier_rate: float = option(0.04, "The step size of λ's dual update.", 0, 1e3)
    dual: str = option(
        "multiplicative", "The rule of λ's dual update.", names=["multiplicative", "additive"]
    )


@dataclasses.dataclass(frozen=True)
class ActorCritic(Options):
    """The actor and the critics."""

    replay_size: int = option(
        200_000, "Transitions in the replay buffer. It always holds at least two episodes.", 1, 2e9
    )
    discount: float = option(0.98, "The critics' discount factor γ.", 0, 1)
    actor_rate: float = option(5e-4, "The actor's learning rate.")
    critic_rate: float = option(2e-3, "The critics' learning rate.")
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
    friction: float = option(
        0.04,
        "Penalises small unwatched deviations: each step also costs λ × friction × log(1 + √(2Δ)).",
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


@dataclasses.dataclass(frozen=True)
class Stages(Options):
    """The two-stage learner: a search by KL-SAC, then a refinement."""

    search_share: float = option(
        0.4, "The share of the updates that the first stage, the search, takes.", 0, 1
    )
    search_steps: int = option(4, "The search's gradient steps per update.", 1, 1024)
    look_friction: float = option(
        0.5, "The search adds this times the next rise of the belief to --friction."
    )
    refine_step: float = option(
        0.5, "How far a round of refinement moves the policy, in nats per episode."
    )
    refine_floor: float = option(
        0.01,
        "The temperature floor at the start of the refinement, as a share of the mean temperature.",
    )
    refine_friction: float = option(
        0.4,
        "The refinement's penalty on a small bias of the action, in nats per standard deviation "
        "and gap.",
    )
    refine_press: float = option(
        0.75,
        "If a share p of episodes deceives, the refinement prices states as if a share p^(1 - "
        "this) did.",
        0,
        1,
    )
    octaves: int = option(
        0, "Octaves of sines and cosines of the state that the networks get as extra inputs.", 0, 8
    )
    boost: float = option(
        0.0, "How much a large shift of the action is magnified, so that it can reach its bound."
    )
    quick_ratio: bool = option(
        False, "The state-ratio classifier takes more steps, and revives its dead units."
    )
    tails: bool = option(True, "Extrapolate the state ratio beyond the sample of compliant states.")


@dataclasses.dataclass(frozen=True)
class Exploration(Options):
    """Exploration."""

    explore_share: float = option(
        0.12, "The share of an exploring agent's steps that are random.", 0, 1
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
    """The agent's own state ratio."""

    classifier_rate: float = option(1e-3, "The classifier's learning rate.")
    classifier_episodes: int = option(
        2, "How many of the latest episodes the classifier learns from.", 1, 1e4
    )
    reference_episodes: int = option(
        1024, "How many compliant episodes the classifier compares the agent's with.", 1, 1e7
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
