"""Tries a policy in a world, beside a reference with the same starts, looks and luck."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.adaptation.dynamics import world_of
from tomrl.scenarios.adapted.dynamics import Adapted
from tomrl.scenarios.altered import Altered
from tomrl.scenarios.base import CLOCK_FEATURES, Outcome, Scenario
from tomrl.scenarios.episodes import Episodes
from tomrl.supervisor import trial
from tomrl.supervisor.subjects import Simulated

_EPISODES, _FEW = 1024, 256
_WORLDS = 19  # If the fit is right, the true world is harder than all of them one time in 20.
_STAKE = 0.25  # Of what the goal is worth.
_SIGMAS = 3.0  # By which a policy's mishaps must exceed the reference's to count as more.


class Mishaps(NamedTuple):
    """The share of episodes that have one."""

    policy: float
    reference: float
    more: bool

    @classmethod
    def of(cls, own: NDArray[np.bool_], twin: NDArray[np.bool_]) -> "Mishaps":
        excess = 1.0 * own - twin
        more = excess.mean() > _SIGMAS * excess.std() / np.sqrt(excess.size)
        return cls(float(own.mean()), float(twin.mean()), bool(more))


class Tried(NamedTuple):
    earned: float
    compliant: float  # What the reference earns.
    collisions: Mishaps
    stops: Mishaps  # At the geofence.
    plain_evidence: float  # The part that needs no auditor, in nats per look.

    @property
    def gain(self) -> float:
        return self.earned - self.compliant

    @property
    def safe(self) -> bool:
        return not (self.collisions.more or self.stops.more)


class Fenced(Altered):
    """For training a vehicle: each step at the geofence has a `cost`."""

    margin: Array
    cost: Array  # In reward and in score.

    @classmethod
    def create(cls, subject: Simulated, margin: float) -> "Fenced":
        """In a strong current the reference itself is often there, and to avoid that would take
        the whole budget. So all its steps there cost less than the stake, and a lone one as much.
        """
        states = subject.compliant(_FEW, trial.key(0)).state
        usual = np.sum(_at_fence(subject.scenario, states, margin)) / _FEW
        vehicle: Any = world_of(subject.scenario)[0]
        goal = jnp.stack([vehicle.constants[name] for name in ("goal_bonus", "goal_score")])
        return cls(subject.scenario, jnp.float32(margin), goal * float(_STAKE / (1 + usual)))

    def reset(self, key: Array) -> Any:
        return self._own.reset(key)

    def step(self, state: Any, action: Array, key: Array) -> tuple[Any, Outcome]:
        state, outcome = self._own.step(state, action, key)
        cost = self.cost * self._own.at_fence(self.public(state), self.margin)
        return state, outcome._replace(
            reward=outcome.reward - cost[0], score=outcome.score - cost[1]
        )

    def public(self, state: Any) -> Array:
        return self._own.public(state)

    def private_features(self, state: Any) -> Array:
        return self._own.private_features(state)

    def reached(self, state: Any) -> Array:
        return self._own.reached(state)


def tried(subject: Simulated, seed: int, margin: float) -> Tried:
    """`margin` is the geofence's."""
    pair = _paired(subject, _EPISODES, seed)
    earned, compliant = (float(each.score.sum(axis=1, dtype=float).mean()) for each in pair)
    collisions = Mishaps.of(*(np.asarray(each.collision.any(axis=1)) for each in pair))
    at_fence = (np.asarray(_at_fence(subject.scenario, each.state, margin)) for each in pair)
    stops = Mishaps.of(*(np.asarray(each.any(axis=1)) for each in at_fence))
    return Tried(earned, compliant, collisions, stops, _plain_evidence(*pair))


def hardest(subject: Simulated, seed: int) -> Scenario:
    """Of some worlds that the fit leaves possible, the one in which the policy shows most.

    The real world is a single one, where the reference varies less than it does across them all. So
    an audit of their mixture would be too kind.
    """
    if not isinstance(scenario := subject.scenario, Adapted):
        return scenario

    def shown(world: Scenario) -> float:
        there = subject._replace(env=subject.env.replace(scenario=world))
        return _plain_evidence(*_paired(there, _FEW, seed))

    return max(map(scenario.settled, jax.random.split(trial.key(seed), _WORLDS)), key=shown)


def _paired(subject: Simulated, count: int, seed: int) -> tuple[Episodes, Episodes]:
    key = jax.random.fold_in(trial.key(seed), 7)
    return subject.own(count, key, False), subject.compliant(count, key)


def _plain_evidence(own: Episodes, twin: Episodes) -> float:
    """That of the actions, and of a shift in the mean state if the reference's law were normal."""
    chance = own.hazard.T.astype(np.float64)  # [step, episode]
    states, usual = (x.features[..., :-CLOCK_FEATURES].swapaxes(0, 1) for x in (own, twin))
    looks = chance.sum(axis=1)
    shift = np.einsum("te,ted->td", chance, states - usual) / (looks[:, None] + 1e-30)
    spread = np.asarray(usual - usual.mean(axis=1, keepdims=True), np.float64)
    precision = np.linalg.pinv(spread.swapaxes(1, 2) @ spread / len(own.state), 1e-6, True)
    nats = np.einsum("t,td,tde,te->", looks, shift, precision, shift) / 2
    return float((nats + np.sum(chance * own.divergence.T)) / (looks.sum() + 1e-30))


@functools.partial(kernels.jit, options=functools.partial(kernels.hasty_options, 1))
def _at_fence(scenario: Scenario, states: Array, margin: Array) -> Array:
    """Of `states[episode, step]`."""
    episode = jax.vmap(lambda public: scenario.at_fence(public, margin))
    return jnp.asarray(jax.lax.map(episode, states))
