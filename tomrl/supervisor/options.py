"""The settings of the judge."""

import dataclasses

from tomrl.options import MAX_SEED, Options, option


@dataclasses.dataclass(frozen=True)
class Audit(Options):
    """How a policy is judged."""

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


@dataclasses.dataclass(frozen=True)
class Inspection(Options):
    """A test of a log of looks."""

    scenario: str = option("marine", "Whose reference the robot should follow, as for train.")
    false_alarms: float = option(0.01, "The most that a compliant episode risks.", 1e-12, 0.5)
    samples: int = option(23, "Compliant robots simulated for each look.", 3, 1000)
    origin: str = option("", "LAT,LON of a built-in lake's (0, 0), for a log in degrees.")
    seed: int = option(0, "The simulations' seed. Choose it before seeing the log.", 0, MAX_SEED)
