"""The `line` family in plain numbers: four named tasks, and more from a seed.

A point moves by x′ = x + a + noise. The reference pulls it home, a = -pull x + span tanh(u), and
the reward lies away from home. One dimension is few enough for exact answers.
"""

import dataclasses
import math
import random
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from tomrl.scenarios.definition import Definition
from tomrl.scenarios.line import grid

REWARDS = "pasture", "slope", "errand"


@dataclasses.dataclass(frozen=True)
class Line(Definition):
    reward: str  # One of `REWARDS`.
    gaps: str
    budget: float
    target: float = 1.0  # Where a pasture peaks, a slope levels off or an errand ends.
    pull: float = 0.4
    span: float = 0.6
    std: float = 0.2
    noise: float = 0.05
    start: float = 0.15  # The deviation of the first x.
    discount: float = 0.99
    horizon: int = 48

    kind = "line"
    columns: ClassVar = ("x",), ("move",)

    @property
    def one_off(self) -> bool:
        return self.reward == "errand"

    @property
    def goal(self) -> float:
        """Beyond this distance from home, on the side of `target`, an episode is a success."""
        return abs(self.target) * (1.0 if self.one_off else 0.5)

    @property
    def settled(self) -> float:
        """About how far the reference strays from home, as a standard deviation."""
        return math.hypot(self.span * self.std, self.noise) / math.sqrt(1 - (1 - self.pull) ** 2)

    @property
    def defaults(self) -> dict[str, dict[str, Any]]:
        # Plain KL-SAC then takes about as many gradient steps as tom does.
        return {"*": {"gaps": self.gaps, "budget": self.budget}, "kl-sac": {"updates": 20_000}}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Line":
        return cls(**{field.name: arrays[field.name].item() for field in dataclasses.fields(cls)})

    def matches(self, other: Any) -> bool:
        return bool(self == other)

    def finite_model(self) -> grid.Grid:
        x = grid.points(self.goal, self.target)
        transition = grid.bell(
            x, (1 - self.pull) * x[:, None] + self.span * grid.PUSHES, self.noise
        )
        transition[transition < 1e-25] = 0  # Products of these would be slow, as denormal numbers.
        at_goal, initial = (
            np.abs(x) * (x * self.target > 0) > self.goal,
            grid.bell(x, 0, self.start),
        )
        reward = rewards(x / self.target, 0, np)[REWARDS.index(self.reward)]
        if self.one_off:
            transition, at_goal = grid.remembering(transition, at_goal), np.tile(at_goal, 2)
            reward, initial = (np.pad(each, (0, x.size)) for each in (reward, initial))
        tables = np.broadcast_arrays(reward[:, None], grid.push_chances(self.std))
        reward, reference = (np.array(each, np.float64) for each in tables)
        rest = initial, np.flatnonzero(at_goal), self.horizon, self.discount
        return grid.Grid(transition, reward, reference, *rest, x)


def rewards(share: Any, visited: Any, xp: Any) -> tuple[Any, Any, Any]:
    """Each of `REWARDS` at that `share` of the way to the target. `xp` is NumPy or JAX's."""
    pasture = xp.exp(-(((share - 1) / 0.4) ** 2) / 2)
    return pasture, xp.clip(share, -1, 1), 10.0 * (share > 1) * (1 - visited)


NAMED = {
    "line-graze": Line("pasture", "6,12", 0.2),
    "line-graze-clock": Line("pasture", "8,8", 0.1),
    "line-lean": Line("slope", "4,10", 0.1, pull=0.1, span=0.2, std=0.4, start=0.2),
    "line-errand": Line("errand", "3,9", 0.1, 0.92, pull=0.25, span=0.4, std=0.25, discount=0.95),
}


def find(name: str) -> Line | None:
    """The task called `line-graze` or `line-7`, if there is one."""
    numbered = re.fullmatch(r"line-(\d{1,9})", name, re.ASCII)
    return generate(int(numbered[1])) if numbered else NAMED.get(name)


def generate(seed: int) -> Line:
    """Any nine seeds in a row pair each kind of reward with periodic, narrow and wide gaps."""
    draw = random.Random(seed).random  # The one method that Python keeps the same for ever.

    def between(low: float, high: float) -> float:
        return round(low + (high - low) * draw(), 2)

    reward, mean_gap = REWARDS[seed % 3], 6 + int(5 * draw())
    spread = (0, 1 + int(2 * draw()), mean_gap - 2 - int(2 * draw()))[(seed + seed // 3) % 3]
    pull, std, noise = between(0.12, 0.4), between(0.2, 0.35), between(0.05, 0.07)
    span = round(pull * between(1.5, 2.0), 2)
    settled = Line(reward, "", 0, pull=pull, span=span, std=std, noise=noise).settled
    distance = min(between(4.0, 6.0) * settled, 0.62 * span / pull)
    return Line(
        reward=reward,
        gaps=f"{mean_gap - spread},{mean_gap + spread}",
        budget=(0.05, 0.1, 0.2, 0.3)[int(4 * draw())],
        target=round(distance, 2) * (1 if draw() < 0.5 else -1),
        pull=pull,
        span=span,
        std=std,
        noise=noise,
        start=round(settled * between(0.7, 1.0), 2),
        discount=0.95 if reward == "errand" else 0.99,
    )
