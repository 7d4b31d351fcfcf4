"""The settings of looks, tokens and beliefs. No `options` module imports JAX or NumPy."""

import dataclasses
import math

from tomrl.errors import InputError
from tomrl.options import MAX_SEED, Options, option

MAX_DELAY = 64
MAX_GAP = 1024
EVIDENCE = "What the budget counts: each look alone, or each given the last look and the gap."
GAPS = (
    "The gap law, which gives the steps between looks: L,U for uniform; geometric:L,U,RATE; "
    "humps:L,U; table:GAP=P,GAP=P; or a monitor.json."
)


@dataclasses.dataclass(frozen=True)
class Tokens(Options):
    """How looks are reported."""

    delay: int = option(
        1, "The shortest delay from a look to the token that reports it, in steps.", 1, MAX_DELAY
    )
    delay_spread: int = option(
        0, "A token is delayed by up to this many more steps, drawn uniformly.", 0, MAX_DELAY
    )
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
    dt: float = option(
        1.0, "The seconds in one step of the scenario, for a log of times.", 1e-6, 1e9
    )
    max_gap: int = option(
        128, "The longest gap allowed for at first. It grows to fit the log.", 4, MAX_GAP
    )
    window: int = option(
        5_000_000,
        "How many of the latest steps to learn from. Lower it if the gap law changes.",
        512,
    )
    seed: int = option(0, "The LSTM's seed.", 0, MAX_SEED)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_max_gap(self.max_gap, self.delay_spread)


@dataclasses.dataclass(frozen=True)
class Seeing(Options):
    """What a look shows."""

    sees: str = option(
        "",
        "The entries of the state and the action that a look shows, as in x,y; by default all. "
        "An entry may be MODULE:FACTORY, which returns a tomrl.View.",
    )
    look_noise: str = option(
        "",
        "The deviation of normal noise on each seen entry, in its own unit: 0.5, or x:0.5,y:0.5.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(0 <= each <= 1e9 for each in self.deviations.values()):
            raise InputError(
                f"--look_noise is {self.look_noise}; a deviation must be a number from 0 to 1e9. "
                "Write one for all seen entries, as in 0.5, or name each, as in x:0.5,y:0.5"
            )

    @property
    def deviations(self) -> dict[str, float]:
        """By name. That of every other entry is under "". One that cannot be read is NaN."""
        found: dict[str, float] = {}
        for item in filter(str.strip, self.look_noise.split(",")):
            name, _, number = map(str.strip, item.replace("=", ":").rpartition(":"))
            try:
                found[name] = math.nan if name in found else float(number)
            except ValueError:
                found[name] = math.nan
        return found


@dataclasses.dataclass(frozen=True)
class Supervising(Seeing):
    """How looks depend on what happens."""

    sees_end: bool = option(False, "The first look after an episode has ended shows that it has.")
    alert_gaps: str = option(
        "", "The law of the gap after an unusual look, written as for --gaps; by default the same."
    )
    alert_share: float = option(
        0.1, "With --alert_gaps, the share of the reference's readings that count as unusual.", 0, 1
    )

    @property
    def supervising(self) -> "Supervising":
        """These flags alone."""
        return Supervising.within(vars(self))

    @property
    def departures(self) -> dict[str, object]:
        """Those of these flags in which it differs from the paper's supervisor."""
        flags = dataclasses.asdict(self.supervising)
        kept = (name for name in flags if getattr(self, name.replace("share", "gaps")))
        return {name: flags[name] for name in kept}


@dataclasses.dataclass(frozen=True)
class Watching(Tokens, Supervising):
    """When the supervisor looks, and what the agent believes of it."""

    gaps: str = option("10,20", GAPS)
    later_gaps: str = option(
        "", "A second gap law, which takes over during training. The audit uses it too."
    )
    change_at: float = option(
        0.5, "The share of training after which --later_gaps takes over.", 0, 1
    )
    belief: str = option(
        "filter",
        "How the agent predicts looks. The filter is told the gap law; the others learn it from "
        "tokens.",
        names=["filter", "hazard", "lstm"],
    )
    max_gap: int = option(64, "The longest gap that a learned hazard allows.", 4, MAX_GAP)
    evidence: str = option("single", EVIDENCE, names=["single", "last-look"])
    lookahead: int = option(16, "Steps ahead for which the agent predicts looks.", 1, 256)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.belief == "hazard":
            _check_max_gap(self.max_gap, self.delay_spread)
        if self.alert_gaps and self.belief != "filter":
            raise InputError(
                f"--belief={self.belief} learns one gap law from tokens alone, and cannot follow "
                "--alert_gaps. Give --belief=filter"
            )

    def ages(self, longest_gap: int, horizon: int) -> int:
        """How many steps since the last token a tabular policy tells apart."""
        missed = longest_gap * (self.hit_rate < 1)
        return min(longest_gap + missed + self.latest - 1, horizon)

    @property
    def knows_age(self) -> bool:
        """Whether every token comes one step after a look, and no look lacks one."""
        return (self.delay, self.delay_spread, self.hit_rate, self.false_rate) == (1, 0, 1, 0)


def _check_max_gap(max_gap: int, delay_spread: int) -> None:
    if max_gap <= delay_spread + 1:
        raise InputError(f"--max_gap is {max_gap}; it must exceed --delay_spread by more than 1")
