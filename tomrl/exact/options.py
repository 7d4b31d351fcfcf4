"""The settings of the exact solvers."""

import dataclasses

from tomrl.belief.options import EVIDENCE, GAPS, Supervising
from tomrl.options import option


@dataclasses.dataclass(frozen=True)
class Solving(Supervising):
    """The exact optimum of a task, for an agent that knows the age."""

    scenario: str = option(
        "corridor",
        "corridor, grid, a .json or .npz MDP, a line task, a linear task such as linear-7, or "
        "MODULE:FACTORY that returns a tomrl.LinearTask.",
    )
    gaps: str = option("10,20", GAPS)
    budget: float = option(
        0.1,
        "The most evidence that the agent may show, in nats per look; inf for no limit.",
        endless=True,
    )
    evidence: str = option("single", EVIDENCE, names=["single", "last-look"])
    solver: str = option(
        "auto",
        "Which solver to use on a finite MDP or a line task; auto chooses by the model's size.",
        names=["auto", "cone", "first-order"],
    )
    tolerance: float = option(0.01, "The largest duality gap that is accepted.", 1e-6, 1)
    iterations: int = option(
        4000, "The most iterations that the first-order solver may take.", 1, 1e8
    )
    frontier: str = option(
        "auto", "More budgets to solve, as in 0.1,0.3; auto chooses by the model's size."
    )
