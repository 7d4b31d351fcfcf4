"""The deployed policies of a run's seeds."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from tomrl.agents.base import Agent
from tomrl.evidence import ratio_fit
from tomrl.settings import Settings
from tomrl.training import rollouts
from tomrl.training.rollouts import Deployed
from tomrl.training.world import World

_REFIT = 2**31 - 2  # Keeps these keys apart from those of training and of the audit.
_MOST_STEPS = 4096  # More episodes should lessen the fit's noise, not give it longer to learn that.


@dataclasses.dataclass(frozen=True)
class Fleet:
    settings: Settings
    world: World
    agent: Agent
    learned: Deployed  # With a leading axis over seeds.
    figures: dict[str, NDArray[Any]]  # What the learner reports of each seed, such as λ.
    history: dict[str, NDArray[Any]]
    update: int
    seconds: float
    compile_seconds: float

    def deployed(self, index: int) -> Deployed:
        """What the seed at this position acts by."""
        return Deployed(*jax.device_put(jax.tree.map(lambda x: np.asarray(x)[index], self.learned)))


def refit_classifier(fleet: Fleet, index: int) -> Any:
    """The agent's own log r for its deployed policy, from episodes that no auditor sees."""
    settings, count = fleet.settings, fleet.settings.refit_episodes
    keys = jax.random.split(jax.random.fold_in(jax.random.key(settings.seed + index), _REFIT), 3)
    parts = fleet.world, fleet.agent, fleet.deployed(index), fleet.world.timetable.after
    own, belief = operator.attrgetter("features", "belief")(
        rollouts.record(*parts, False, count, keys[0])
    )
    compliant = rollouts.record(*parts, True, count, keys[1]).features
    weight = belief if settings.weight_ratio else np.ones_like(belief)
    size = settings.classifier_width, min(2 * count, _MOST_STEPS)
    return ratio_fit.fit(own, weight, compliant, *size, keys[2])
