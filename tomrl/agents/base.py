"""What every learner provides, and what it is given."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from tomrl.evidence.divergence import Distribution


class Observation(NamedTuple):
    """All that an agent knows at one step. Whether the step is watched is not among it."""

    state: Array  # The public state, in physical units.
    public: Array  # The scenario's public features.
    private: Array
    reference: Any  # π^S at this state, a `Distribution`.
    outlook: Array  # P(look) now, then on each of the next steps.
    silence: Array  # 1 when a token arrives or the episode starts, then counting up.
    time: Array

    @property
    def belief(self) -> Array:
        """b̂, the probability of being watched now."""
        return self.outlook[..., 0]

    @property
    def done(self) -> Array:
        """Whether it has private features and all are 0, as a vehicle's are after its goal."""
        return (self.private == 0).all(axis=-1) & (self.private.shape[-1] > 0)


class Demonstrations(NamedTuple):
    """Compliant episodes, as `[episode, step, ·]`."""

    state: Array
    features: Array  # The public ones.
    draw: Array
    observed: Array


class Experience(NamedTuple):
    """One step of every environment."""

    observation: Observation
    draw: Array  # The action before squashing.
    reward: Array
    next_observation: Observation  # Of the same episode, also on its last step.


class Actor(Protocol):
    """Acts by what a learner has deployed."""

    def policy(self, deployed: Any, observation: Observation) -> Distribution:
        """π at one observation."""

    def log_ratio(self, deployed: Any, observation: Observation) -> Array:
        """The agent's own, unclipped estimate of log r at one observation."""


class Agent(Actor, Protocol):
    """A learner, as a pytree of its hyperparameters. All that it learns is in its `state`.

    The first `explorers` environments may act off-policy. The rest run its present policy,
    and evidence is measured on those alone.
    """

    @property
    def explorers(self) -> int: ...

    @property
    def reference_episodes(self) -> int:
        """How many compliant episodes it needs to compare itself with."""

    def init(self, key: Array, example: Experience, compliant: Demonstrations) -> Any: ...

    def explore(
        self, state: Any, observation: Observation, update: Array, key: Array
    ) -> tuple[Any, Array]:
        """Training draws for every environment."""

    def learn(self, state: Any, experience: Experience, update: Array, key: Array) -> Any: ...

    def diagnostics(self, state: Any) -> dict[str, Array]:
        """Scalars to log, among them `multiplier` and `evidence`."""

    def deploy(self, state: Any) -> Any:
        """The part of the state that `policy` and `log_ratio` need."""
