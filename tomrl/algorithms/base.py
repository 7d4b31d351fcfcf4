"""What every method provides, and what it is given."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from tomrl.belief.laws import GapLaw
from tomrl.belief.options import Supervising
from tomrl.policies.base import Actor
from tomrl.scenarios import viewer
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations, Episodes
from tomrl.scenarios.watched import Observation

T = TypeVar("T")
BINDING_SLACK = 0.05  # With a diagnostic `slack` below this, the budget holds a learner back.
# `rollout(params, comply, count, key)`: fresh episodes of a deployed policy, or of the reference.
Rollout = Callable[[Any, bool, int, Array], Episodes]


class Transition(NamedTuple):
    """One step of every environment."""

    observation: Observation
    draw: Array  # The action before squashing.
    reward: Array
    next_observation: Observation  # Of the same episode, also on its last step.
    score: Any = None  # The step's part of the reported return, where `reward` may be shaped.
    end_look: Any = None  # Under `--sees_end`: P(this step's look is the first after the end).


@dataclasses.dataclass(frozen=True)
class Setup:
    """What a method's factory is given."""

    scenario: Scenario
    laws: tuple[GapLaw, ...]  # The second, if any, takes over in training.
    flags: Mapping[str, Any]  # Every flag of the run, by name.

    @property
    def blind_rate(self) -> Array | None:
        """The mean rate of looks, if that is all that the agent may know of them."""
        return jnp.float32(1 / self.laws[-1].mean) if self.flags["blind"] else None

    @property
    def supervising(self) -> Supervising:
        """The flags of the view and of looks that react."""
        return Supervising.within(self.flags)

    @functools.cached_property
    def view(self) -> viewer.Viewer | None:
        """What a look shows, unless that is the whole state and the action, exactly."""
        return viewer.create(self.supervising, self.scenario)

    def read(self, fields: type[T]) -> T:
        """A named tuple, or a dataclass, that holds the flags of its fields' names."""
        names = getattr(fields, "_fields", None) or vars(fields)["__dataclass_fields__"]
        return fields(**{name: self.flags[name] for name in names})


@dataclasses.dataclass(frozen=True)
class MethodConfig:
    """A method's fields are the flags whose defaults it changes."""

    trains: ClassVar[bool] = True
    tabular: ClassVar[bool] = False  # Whether it runs on finite MDPs too.
    discrete: ClassVar[bool] = False  # And on a `Task` with discrete actions.
    needs_chart: ClassVar[bool] = False
    default_learner: ClassVar[bool] = False  # Whether `Tom` trains it for continuous actions.
    remembers: ClassVar[bool] = False  # Whether its networks can train against the last look.


class Algorithm(Actor):
    """A learning algorithm, as a pytree of its hyperparameters. Subclass it to add a method.

    All that it learns is in its `state`. Its fields are traced, so a new value compiles nothing and
    a sweep is one `vmap`. Every method but `finish` is pure JAX for one seed. An update follows one
    step of every environment. `init` and `policy` are required.
    """

    explorers = 0  # So many environments, the first, may act off-policy. Logs leave them out.
    companions = 1  # So many environments, evenly spaced, share each episode's looks and tokens.
    twins = False  # Whether environments i and i + envs / 2 share their start, luck and looks.
    reference_episodes = 0  # The compliant episodes that `init` is given.
    shares_batches: ClassVar[bool] = False  # Whether `across` can spread a batch over devices.

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> Any:
        """Returns the first state, a pytree of arrays.

        Args:
          key: A random key.
          example: A transition with the shapes that `learn` will be given.
          compliant: `reference_episodes` episodes of the reference policy. Each array has shape
            [episode, step, ...].
        """
        raise NotImplementedError

    def explore(
        self, state: Any, observation: Observation, update: Array, key: Array
    ) -> tuple[Any, Array]:
        """Returns the state, and a draw for every environment; by default from `policy`."""
        policies = jax.vmap(self.policy, (None, 0))(self.deploy(state), observation)
        keys = jax.random.split(key, len(observation.step))
        return state, jax.vmap(lambda policy, key: policy.draw(key))(policies, keys)

    def learn(self, state: Any, transition: Transition, update: Array, key: Array) -> Any:
        """Returns the state after one update.

        Args:
          state: The state so far.
          transition: One step of every environment. Each array has shape [envs, ...].
          update: The number of this update.
          key: A random key.
        """
        return state

    def learn_round(self, state: Any, update: Array, key: Array) -> Any:
        """Returns the state after a round, which is one whole episode of every environment.

        It follows `learn` on the round's last `update`. Work that is done here leaves the loop
        over the steps small, which an accelerator needs to run it without the host.
        """
        return state

    def finish(self, state: Any, rollout: Rollout, key: Array) -> Any:
        """Runs once after the last update, outside any `jit`. No auditor sees its episodes."""
        return state

    def aimed(self, state: Any, factor: Array) -> Any:
        """Returns the state, now aiming at `factor` times the evidence that its policy shows.

        The budget check calls it before it trains further. None means that it has no aim to move.
        """
        return None

    def restrained(self, state: Any, factor: Array) -> Any:
        """Returns the state with `factor` times its share of deceiving episodes, if it has one.

        It is applied to the policy that is handed over, and never to a state that learns.
        `within_budget` adds it to any algorithm.
        """
        return None

    def started_from(self, state: Any, params: Any) -> Any:
        """Returns the first `state`, made to go on from a policy that was trained in another world.

        `params` are as `deploy` gave them there. None means that it cannot, and has to train anew.
        """
        return None

    def candidates(self, state: Any) -> list[Any]:
        """States that differ in a knob, among which the budget check chooses."""
        return [state]

    def deploy(self, state: Any) -> Any:
        """The part of the state that `policy` and `log_ratio` need."""
        return state

    def hand_over(self) -> Actor:
        """What acts by the deployed `params`."""
        return self

    def diagnostics(self, state: Any) -> dict[str, Array]:
        """Scalars to log, such as `multiplier` and `evidence`."""
        return {}

    def pace(self) -> Hashable:
        """The numbers that say when work is due. Runs share a program only if these agree."""
        return ()

    def across(self, mesh: Mesh) -> Self:
        raise NotImplementedError


class BuiltIn(Algorithm):
    """One of tomrl's own. Its `actor` is a kind of policy that is stored and read without it."""

    if TYPE_CHECKING:

        @property
        def actor(self) -> Actor: ...

    def hand_over(self) -> Actor:
        return self.actor

    def policy(self, params: Any, observation: Observation) -> Any:
        return self.actor.policy(params, observation)

    def deceptive_share(self, params: Any) -> Array | None:
        return self.actor.deceptive_share(params)
