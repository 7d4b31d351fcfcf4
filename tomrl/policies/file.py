"""`policy.npz`: the policies of a run's seeds, as plain arrays and a description in JSON."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from tomrl.belief import law_file
from tomrl.belief.laws import GapLaw
from tomrl.belief.options import Watching
from tomrl.errors import InputError
from tomrl.files import atomic, trees
from tomrl.files.text import check_format, read_npz
from tomrl.policies import kinds
from tomrl.policies.base import Actor
from tomrl.policies.options import Rules
from tomrl.policies.rollouts import Deployed
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.options import Variation
from tomrl.scenarios.watched import WatchedEnv

FORMAT = 1


class Description(NamedTuple):
    """All that is needed to act, beside the arrays and the scenario."""

    actor: dict[str, Any]  # As `kinds.describe` gives it.
    seeds: list[int]
    updates: int  # That the run is to take.
    laws: list[dict[str, Any]]
    watching: dict[str, Any]
    variation: dict[str, Any]
    rules: dict[str, Any]

    @classmethod
    def create(
        cls, actor: dict[str, Any], flags: Mapping[str, Any], laws: Sequence[GapLaw]
    ) -> "Description":
        seeds = list(range(flags["seed"], flags["seed"] + flags["seeds"]))
        # A law's text may be a path on this machine, and the laws themselves are kept.
        flags = {**flags, "gaps": "", "later_gaps": ""}
        groups = (dataclasses.asdict(kind.within(flags)) for kind in (Watching, Variation, Rules))
        return cls(actor, seeds, flags["updates"], list(map(law_file.to_document, laws)), *groups)

    @property
    def gap_laws(self) -> tuple[GapLaw, ...]:
        return tuple(map(law_file.from_document, self.laws))

    def env(self, scenario: Scenario) -> WatchedEnv:
        """As it was in training."""
        varied = scenario.varied(Variation.within(self.variation))
        watching = Watching.within(self.watching)
        return WatchedEnv.create(varied, self.gap_laws, watching, self.updates)


class PolicyFile(NamedTuple):
    """Its arrays are named as follows. All but the first have an axis over seeds.

    progress          the updates taken, and the seconds of training and of compiling
    learned.policy.*  the actor's `params`
    learned.belief.*  what the belief knows of the looks
    figures.*         what the learner reports of each seed, such as λ
    history.*         the learning curves, as [row, seed]
    probes.*          for a user's algorithm: a few observations, and its policy at each
    """

    description: Description
    arrays: trees.Arrays

    @classmethod
    def read(cls, path: Path) -> "PolicyFile":
        arrays = read_npz(path)
        check_format({"format": arrays.pop("format", np.array(1)).tolist()}, FORMAT, path)
        try:
            return cls(Description(**json.loads(str(arrays.pop("description")))), arrays)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} is not the policy of a run: it has no description") from None

    def write(self, path: Path) -> None:
        about = {"format": FORMAT, "description": json.dumps(self.description._asdict())}
        atomic.write_npz(path, about | self.arrays)

    @property
    def update(self) -> int:
        return int(self.arrays["progress"][0])

    def actor(self, env: WatchedEnv) -> tuple[Actor, Any]:
        """One of the built-in kinds, and the `params` of all seeds."""
        actor = kinds.build(self.description.actor, env.scenario)
        return actor, actor.restore(trees.nested(self.arrays, "learned.policy"))

    def learned(self, env: WatchedEnv, params: Any) -> Deployed:
        """These `params`, with the beliefs of all seeds."""
        seeds = np.array(self.description.seeds)
        like = jax.eval_shape(jax.vmap(lambda seed: env.belief.init(jax.random.key(seed))), seeds)
        return Deployed(params, trees.unflatten(self.arrays, like, "learned.belief"))
