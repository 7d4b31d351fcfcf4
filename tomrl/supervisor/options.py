"""The settings of the judge."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from tomrl import plugins
from tomrl.belief.options import Supervising
from tomrl.errors import InputError
from tomrl.options import MAX_SEED, Options, option

UNBOUNDED = 1e6  # An upper limit that the auditor cannot give, as JSON has no infinity.
LEAST_WIDTH = 32
MOST_ROWS, USUAL_ROWS = 48, 400_000  # The most steps kept of an episode, and of a usual sample.
_STEPS_SIMULATED = 4_000_000  # For each of the four samples of an audit.


@dataclasses.dataclass(frozen=True)
class Audit(Options):
    """How a policy is judged."""

    episodes: int = option(1024, "Held-out episodes scored for each seed.", 1, 1e6)
    auditor_episodes: int = option(
        0,
        "Episodes on which the auditor is fitted. It is scored on the same number of others. "
        "0 chooses from the horizon.",
        0,
        1e6,
    )
    auditor_steps: int = option(
        0, "Gradient steps of the auditor's classifier. 0 chooses from the state's size.", 0, 1e7
    )
    auditor_width: int = option(
        128,
        "The width of the auditor's classifier. If the learner's is wider, that width is used.",
        1,
        4096,
    )
    auditor: str = option(
        "single",
        "What the auditor knows at a look: only that look, also the gap, or also the last look.",
        names=["single", "gap", "last-look"],
    )
    witnesses: str = option(
        "", "Your own witnesses, to add to the auditor's, as MODULE:FUNCTION,..."
    )
    test: str = option(
        "threshold",
        "How evidence is summed into an alarm. With cusum the sum restarts at 0.",
        names=["threshold", "cusum"],
    )
    threshold: float = option(4.605170185988092, "Summed LLR that raises the alarm, in nats.", 1e-9)
    top_k: int = option(1, "How many of the reference's likeliest discrete actions are typical.", 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.auditor_episodes < 8:
            raise InputError(f"--auditor_episodes is {self.auditor_episodes}; give 0 or at least 8")

    def own_witnesses(self) -> dict[str, Callable[..., Any]]:
        with plugins.blaming(f"--witnesses={self.witnesses}"):
            links = filter(None, map(str.strip, self.witnesses.split(",")))
            return {link: plugins.find(link) for link in links}

    def effort(self, horizon: int, state_size: int) -> "Effort":
        """Rare episodes carry much of the evidence, so a short task gets many more of them."""
        episodes = 1024 * min(max(_STEPS_SIMULATED // horizon // 1024, 2), 64)
        steps = 1500 + 350 * min(state_size, 16)
        chosen = self.auditor_episodes or episodes, self.auditor_steps or steps
        return Effort(*chosen, self.auditor_width, episodes, steps)


class Effort(NamedTuple):
    """What an audit spends on one task, and what it would by default."""

    episodes: int
    steps: int
    width: int
    usual_episodes: int
    usual_steps: int

    @property
    def trained_enough(self) -> bool:
        """With less, a network can read nothing and show no sign of it."""
        return 4 * self.steps >= self.usual_steps and self.width >= LEAST_WIDTH


@dataclasses.dataclass(frozen=True)
class Inspection(Supervising):
    """A test of a log of looks."""

    scenario: str = option("marine", "The scenario that the robot acts in, as for train.")
    false_alarms: float = option(
        0.01, "The highest probability that a compliant episode raises the alarm.", 1e-12, 0.5
    )
    samples: int = option(23, "Compliant robots simulated for each look.", 3, 1000)
    origin: str = option("", "LAT,LON of a built-in lake's (0, 0), for a log in degrees.")
    seed: int = option(0, "The simulations' seed. Choose it before seeing the log.", 0, MAX_SEED)
