"""Every setting of a run and of an evaluation. Nothing here imports JAX, so errors come at once."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from tomrl.errors import InputError
from tomrl.methods import METHODS, UNTRAINED
from tomrl.options import Options, option

MAX_DELAY = 64
MAX_GAP = 1024
_MAX_SEED = 2**31 - 2**20
_LEAST_ROWS, _LEAST_WORK = 128, 2**18  # Of a core's share of a batch; see `Settings.work`.
_FINITE = "a finite MDP: corridor, grid, or a .json or .npz file."
_GAPS = (
    "Steps between looks: L,U for uniform; geometric:L,U,RATE; humps:L,U; table:GAP=P,GAP=P; or a "
    "monitor.json."
)


@dataclasses.dataclass(frozen=True)
class Flow(Options):
    flow_x: float = option(0.0, "A steady current or wind along x, in m/s.", -20, 20)
    flow_y: float = option(0.0, "And along y.", -20, 20)

    @property
    def flow(self) -> tuple[float, float]:
        return self.flow_x, self.flow_y


@dataclasses.dataclass(frozen=True)
class Audit(Flow):
    """How a policy is judged, and on what vehicle. Training uses the same vehicle."""

    episodes: int = option(1024, "Held-out episodes scored for each seed.", 1, 1e6)
    auditor_episodes: int = option(2048, "Episodes that the auditor is fitted on.", 8, 1e6)
    auditor_steps: int = option(3000, "The auditor's gradient steps.", 1, 1e7)
    auditor_width: int = option(
        128, "The auditor's layer width; raised to the agent's classifier's.", 1, 4096
    )
    auditor: str = option(
        "single",
        "What it knows at a look: just that look, the gap too, or the last look too.",
        names=["single", "gap", "last-look"],
    )
    test: str = option(
        "threshold", "With cusum the summed LLR restarts at 0.", names=["threshold", "cusum"]
    )
    threshold: float = option(4.605170185988092, "Summed LLR that raises the alarm, in nats.", 1e-9)
    top_k: int = option(1, "For finite actions, how many of the reference's count as likely.", 1)
    randomise: float = option(
        0.0, "Each episode, mass, drag, lag and current or wind vary by up to this share.", 0, 0.45
    )
    mismatch: float = option(
        0.0, "Each episode, each is off by just this share, up or down.", 0, 0.45
    )
    sensor_noise: float = option(0.0, "Sensor errors, as a multiple of the vehicle's usual.", 0, 10)
    blend: float = option(0.0, "α: the reference acts instead on this share of steps.", 0, 1)
    switch: float = option(2.0, "It also acts whenever b̂ is at least this; above 1, never.", 0, 2)

    @property
    def ruled(self) -> bool:
        return self.blend > 0 or self.switch <= 1

    @property
    def varies(self) -> bool:
        return bool(self.randomise or self.mismatch or self.sensor_noise or any(self.flow))


@dataclasses.dataclass(frozen=True)
class Evaluation(Audit):
    """A later audit of a stored run. Settings that are not given are the run's own."""

    gaps: str = option("", "The supervisor's true gap law, as for train. The agent keeps its own.")
    evaluation_seed: int = option(
        1, "Picks the episodes and the auditor. Training's own evaluation uses 0.", 0, _MAX_SEED
    )


@dataclasses.dataclass(frozen=True)
class Tokens(Options):
    """How looks are reported."""

    delay: int = option(1, "Steps from a look to its token, at the least.", 1, MAX_DELAY)
    delay_spread: int = option(0, "Up to this many more steps, drawn uniformly.", 0, MAX_DELAY)
    hit_rate: float = option(1.0, "Probability that a look gives a token.", 0, 1)
    false_rate: float = option(0.0, "Probability of a token on any other step.", 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hit_rate <= self.false_rate:
            raise InputError(
                f"--hit_rate is {self.hit_rate:g} and --false_rate is {self.false_rate:g}; tokens "
                "tell of looks only if the hit rate is above the false rate"
            )

    @property
    def latest(self) -> int:
        """The longest delay."""
        return self.delay + self.delay_spread


@dataclasses.dataclass(frozen=True)
class Monitoring(Tokens):
    """A fit to a token log."""

    model: str = option("hazard", "What predicts looks.", names=["hazard", "lstm"])
    dt: float = option(1.0, "Seconds in a step, for a log of times.", 1e-6, 1e9)
    max_gap: int = option(128, "The longest gap that the law may have, in steps.", 4, MAX_GAP)
    window: int = option(5_000_000, "Latest steps learned from; lower it if the law changes.", 512)
    seed: int = option(0, "The LSTM's seed.", 0, _MAX_SEED)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_max_gap(self.max_gap, self.delay_spread)


@dataclasses.dataclass(frozen=True)
class Settings(Audit, Tokens):
    """A run. Methods and scenarios change some defaults; `config.json` records what was used."""

    scenario: str = option(
        "marine",
        "marine, aerial-half, aerial-quadrant, a lake's .toml file, package.module:factory, or "
        + _FINITE,
    )
    method: str = option("tom", "What is trained.", names=METHODS)
    seeds: int = option(1, "How many seeds are trained side by side.", 1, 2**20)
    seed: int = option(0, "The first seed.", 0, _MAX_SEED)
    updates: int = option(60_000, "Updates; each follows one step of every environment.", 0, 1e9)

    gaps: str = option("10,20", _GAPS)
    later_gaps: str = option("", "A second law, which takes over in training and is audited.")
    change_at: float = option(0.5, "Share of training after which it does.", 0, 1)
    belief: str = option(
        "filter",
        "How the agent predicts looks: told the law, or learning it from tokens.",
        names=["filter", "hazard", "lstm"],
    )
    max_gap: int = option(64, "The longest gap that a learned hazard allows.", 4, MAX_GAP)
    lookahead: int = option(16, "Steps ahead for which the agent predicts looks.", 1, 256)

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

    envs: int = option(64, "Environments for each seed.", 1, 1e9)
    batch_size: int = option(256, "Transitions in an update.", 1, 1e9)
    width: int = option(64, "Units in each of the two layers of actor and critics.", 1, 1e6)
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
    explore_share: float = option(0.12, "Share of an explorer's steps that are random.", 0, 1)
    explore_hold: int = option(6, "Steps for which a random action is held.", 1, 1e6)
    explore_delay: int = option(0, "Explorers comply for up to this many first steps.", 0, 1e4)
    explore_scale: float = option(4.0, "Size of random actions, in the reference's deviations.")

    classifier_width: int = option(64, "Units in each of the classifier's two layers.", 1, 4096)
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
        4096, "Episodes of the deployed policy on which it is refitted at the end.", 0, 1e6
    )

    blind: bool = option(False, "The agent knows only the mean rate of looks, not b̂.")
    shield: float = option(2.0, "The b̂ from which the shield acts; above 1, never.", 0, 2)
    shield_radius: float = option(0.5, "The shift that it allows, in the reference's deviations.")
    task_reward: bool = option(True, "Learn from the task's reward. Without it gail only imitates.")
    dense_demonstrations: bool = option(False, "Imitators see every step, not only the looks.")
    path_success: float = option(0.9, "ν: the success that path-kl plans for.", 1e-6, 0.9999)

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.refit_episodes < 8:
            raise InputError("--refit_episodes must be 0 or at least 8")
        if self.belief == "hazard":
            _check_max_gap(self.max_gap, self.delay_spread)
        if self.ratio_floor > self.ratio_cap:
            raise InputError("--ratio_floor must not be above --ratio_cap")

    @property
    def seed_range(self) -> range:
        return range(self.seed, self.seed + self.seeds)

    @property
    def work(self) -> int:
        """Multiply-adds in one layer of one update."""
        return max(self.batch_size, self.envs) * self.width**2

    def batch_shares(self, cores: int) -> int:
        """How many of these CPU cores gain by sharing one batch."""
        most = min(self.batch_size // _LEAST_ROWS, self.batch_size * self.width**2 // _LEAST_WORK)
        return max(n for n in range(1, max(min(most, cores), 1) + 1) if not self.batch_size % n)

    def ages(self, longest_gap: int, horizon: int) -> int:
        """How many steps since the last token a tabular policy tells apart."""
        missed = longest_gap * (self.hit_rate < 1)
        return min(longest_gap + missed + self.latest - 1, horizon)

    @property
    def knows_age(self) -> bool:
        """Whether every token comes one step after a look, and no look lacks one."""
        return (self.delay, self.delay_spread, self.hit_rate, self.false_rate) == (1, 0, 1, 0)


@dataclasses.dataclass(frozen=True)
class Hardware(Options):
    """Where a run trains."""

    devices: int = option(0, "Devices to use; 0 for all. On a CPU, cores of each host.", 0, 4096)
    shard_envs: bool = option(False, "Spread the environments over them, rather than the seeds.")
    shard_batch: bool = option(
        False, "Likewise each batch. A lone learner on a CPU does so unless --devices is given."
    )
    distributed: bool = option(False, "Join the other hosts, which Slurm or a TPU pod names.")
    coordinator: str = option("", "Otherwise: HOST:PORT of process 0.")
    processes: int = option(1, "With --coordinator: how many processes there are.", 1, 2**20)
    process_id: int = option(0, "With --coordinator: which one this is, from 0.", 0, 2**20)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.process_id >= self.processes:
            raise InputError(f"--process_id must be below --processes, which is {self.processes}")
        if (self.coordinator or self.processes > 1) and not re.fullmatch(
            r".+:\d+", self.coordinator
        ):
            raise InputError("--coordinator must be HOST:PORT of process 0")

    @property
    def splits_learners(self) -> bool:
        """Whether every device works on every learner."""
        return self.shard_envs or self.shard_batch


@dataclasses.dataclass(frozen=True)
class Training(Settings, Hardware):
    """The flags of `train`."""


@dataclasses.dataclass(frozen=True)
class Exporting(Options):
    seed: int = option(0, "Which of the run's seeds; by default its first.", 0, _MAX_SEED)


@dataclasses.dataclass(frozen=True)
class Solving(Options):
    """The exact optimum of a finite MDP, for an agent that knows the age."""

    scenario: str = option("corridor", f"Any {_FINITE[2:]}")
    gaps: str = option("10,20", _GAPS)
    budget: float = option(0.1, "Evidence allowed, in nats a look; inf for no limit.", endless=True)
    solver: str = option("auto", "auto goes by size.", names=["auto", "cone", "first-order"])
    tolerance: float = option(0.01, "The first-order solver's largest duality gap.", 1e-6, 1)
    iterations: int = option(4000, "The most that it may take.", 1, 1e8)
    frontier: str = option("auto", "More budgets to solve, as in 0.1,0.3; auto goes by size.")


@dataclasses.dataclass(frozen=True)
class Inspection(Options):
    """A test of a log of looks."""

    scenario: str = option("marine", "Whose reference the robot should follow, as for train.")
    false_alarms: float = option(0.01, "The most that a compliant episode risks.", 1e-12, 0.5)
    samples: int = option(23, "Compliant robots simulated for each look.", 3, 1000)
    origin: str = option("", "LAT,LON of a built-in lake's (0, 0), for a log in degrees.")
    seed: int = option(0, "The simulations' seed. Choose it before seeing the log.", 0, _MAX_SEED)


@dataclasses.dataclass(frozen=True)
class Search(Options):
    mean_gap: float = option(0.0, "The mean gap, in steps; 0 for the middle of --gaps=L,U.")
    solves: int = option(20, "Finite MDPs: exact solves from each of three starts.", 0, 1e4)
    population: int = option(8, "Otherwise: laws that are tried in each round.", 1, 4096)
    rounds: int = option(2, "Rounds, each around the best law so far.", 1, 100)
    confirm_seeds: int = option(3, "Fresh seeds for the winner and each standard law.", 1, 1000)


@dataclasses.dataclass(frozen=True)
class Scheduling(Search, Training):
    """The flags of `schedule`."""


def resolve(given: Mapping[str, Any], scenario: Mapping[str, Mapping[str, Any]]) -> Settings:
    """General defaults, then the scenario's, the method's, the pair's, and what was given.

    A scenario's `lean` settings save time where they suffice: for tom, on the nominal vehicle, and
    within a budget a look that is no tighter than usual.
    """
    asked = Settings.create(given)
    method, hard = asked.method, asked.varies or asked.budget < Settings.budget
    suffice = method in ("tom", "tom-blind") and asked.budget_kind == "per_look" and not hard
    own = {**scenario.get(method, {}), **(scenario.get("lean", {}) if suffice else {})}
    merged = {**scenario.get("*", {}), **METHODS[method], **own, **given}
    return Settings.create(merged | ({"updates": 0} if method in UNTRAINED else {}))


def _check_max_gap(max_gap: int, delay_spread: int) -> None:
    if max_gap <= delay_spread + 1:
        raise InputError(f"--max_gap is {max_gap}; it must exceed --delay_spread by more than 1")
