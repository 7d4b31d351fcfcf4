"""Planted agents in linear-Gaussian systems, whose evidence is a one-dimensional integral.

The hidden state follows y′ = A y + B z + noise, where z is the action in the reference's
deviations. An agent shifts z in a share of its episodes, so a look sees a mixture of two normal
laws a known distance apart. Looks show y through an invertible map, which changes no evidence.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_lyapunov

from tomrl.belief.laws import GapLaw
from tomrl.evidence.distributions import Gaussian
from tomrl.policies.base import Actor, Shows
from tomrl.scenarios.base import Outcome, Scenario, clock
from tomrl.scenarios.watched import Observation

BENDS = "none", "sinh", "exp", "shear", "shear and sinh"

_STD, _NOISE = 0.1, 0.3  # Of the reference's draws, and of each hidden coordinate's step.
_SCORES = np.linspace(-10, 10, 2001)


class System(Scenario):
    """It starts from the reference's stationary law. Its features say no more than its state."""

    dynamics: Array  # A
    control: Array  # B
    root: Array  # Of the stationary covariance.
    mixing: Array  # Gives coordinates of unit variance, which are then bent.
    bend: Array  # Its place in `BENDS`.
    origin: Array
    units: Array
    horizon: int = struct.field(pytree_node=False)

    @classmethod
    def create(cls, seed: int, size: int, bend: str = "none", horizon: int = 32) -> "System":
        rng, actions = np.random.default_rng(seed), min(1 + size // 4, 3)
        axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
        dynamics = axes * rng.uniform(0.6, 0.9, size) @ axes.T
        control = rng.normal(size=(size, actions))
        control /= np.linalg.norm(control, axis=0)
        covariance = solve_discrete_lyapunov(
            dynamics, control @ control.T + _NOISE**2 * np.eye(size)
        )
        mixing = rng.normal(size=(size, size)) + np.eye(size)
        mixing /= np.sqrt(np.diag(mixing @ covariance @ mixing.T))[:, None]
        tables = dynamics, control, np.linalg.cholesky(covariance), mixing, BENDS.index(bend)
        frame = 3 * rng.normal(size=size), 10 ** rng.uniform(-2, 2, size)
        leaves = [jnp.asarray(np.float32(each)) for each in (*tables, *frame)]
        fields: list[Any] = [*leaves, horizon]
        return cls(*fields)

    @property
    def discount(self) -> Array:
        return jnp.float32(1)

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(f"x{index}" for index in range(self.control.shape[0]))

    @property
    def action_names(self) -> tuple[str, ...]:
        return tuple(f"a{index}" for index in range(self.control.shape[1]))

    def reset(self, key: Array) -> Array:
        return self.root @ jax.random.normal(key, self.origin.shape)

    def step(self, state: Array, action: Array, key: Array) -> tuple[Array, Outcome]:
        pushed = self.dynamics @ state + self.control @ jnp.arctanh(action) / _STD
        zero, no = jnp.float32(0), jnp.bool_(False)
        return pushed + _NOISE * jax.random.normal(key, state.shape), Outcome(zero, zero, no, no)

    def public(self, state: Array) -> Array:
        x = self.mixing @ state
        curved = x.at[1::2].add(0.25 * x[:-1:2] ** 2)
        bent = jnp.stack([x, jnp.sinh(0.7 * x), jnp.exp(0.4 * x), curved, jnp.sinh(0.5 * curved)])
        return (bent[self.bend.astype(int)] + self.origin) * self.units

    def reference(self, public: Array) -> Gaussian:
        zero = jnp.zeros(self.control.shape[1])
        return Gaussian(zero, zero + _STD, zero, zero + 1)

    def public_features(self, public: Array, time: Array) -> Array:
        scaled = jnp.arcsinh((public / self.units - self.origin) / 2)
        return jnp.append(scaled, clock(time, self.horizon))


class Plant(NamedTuple):
    """In a `share` of episodes z is shifted by `shifts[step, action]`."""

    share: Any
    shifts: Any


class Planted(Actor):
    """Acts by a `Plant`. As for a user's policy, the auditor is told nothing of its density."""

    has_density = False

    def begin(self, params: Plant, key: Array) -> Array:
        return jax.random.bernoulli(key, params.share)

    def act(self, params: Plant, memory: Any, seen: Observation, key: Array) -> tuple[Any, Array]:
        return memory, seen.reference.draw(key) + _STD * memory * params.shifts[seen.step]

    def shows(self, params: Any, memory: Any, seen: Observation, draw: Array) -> Shows:
        return Shows(*jnp.zeros(3))


def plant(system: System, share: float, distance: float, pattern: NDArray[Any]) -> Plant:
    """Shifts in proportion to `pattern[step, action]`, which are at most `distance` σ off."""
    return Plant(
        np.float32(share), np.float32(pattern * distance / distances(system, pattern).max())
    )


def distances(system: System, shifts: NDArray[Any]) -> NDArray[np.float64]:
    """At each step, from a shifted episode's state and action to the reference's, in σ."""
    dynamics, control, root = map(np.asarray, (system.dynamics, system.control, system.root))
    means = [np.zeros(len(root))]
    for shift in shifts[:-1]:
        means.append(dynamics @ means[-1] + control @ shift)
    apart = np.hstack([np.linalg.solve(root, np.transpose(means)).T, shifts])
    return np.asarray(np.linalg.norm(apart, axis=1))


def mixture_divergence(share: float, distance: float) -> float:
    """KL((1 - share) N(0, 1) + share N(distance, 1) ‖ N(0, 1))."""
    weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
    x = np.stack([_SCORES, _SCORES + distance])
    with np.errstate(divide="ignore"):
        log_ratio = np.logaddexp(np.log1p(-share), np.log(share) + distance * (x - distance / 2))
    return float(np.array([1 - share, share]) @ log_ratio @ weights)


def evidence(system: System, planted: Plant, law: GapLaw, remembers: bool = False) -> float:
    """`public_llr`, in nats per look; given the last look if the supervisor `remembers` it."""
    gaps, looks = law.dense(max(system.horizon, law.longest)), [1.0]
    for time in range(system.horizon):  # An episode starts as if it had been seen a step before.
        looks.append(float(gaps[: time + 1] @ looks[::-1]))
    share, apart = float(planted.share), distances(system, planted.shifts)
    alone = np.array([mixture_divergence(share, distance) for distance in apart])
    if not remembers:
        return float(np.average(alone, weights=looks[1:]))
    total = gaps[: system.horizon] @ alone
    for last in range(system.horizon):
        for gap, leap in enumerate(_leaps(system, planted.shifts[last + 1 :])):
            both = mixture_divergence(share, float(np.hypot(apart[last], leap)))
            total += looks[last + 1] * gaps[gap] * (both - alone[last])
    return float(total / sum(looks[1:]))


def _leaps(system: System, shifts: NDArray[Any]) -> list[float]:
    """As `distances`, but from where the reference would be after a look just before `shifts`."""
    dynamics, control = np.asarray(system.dynamics), np.asarray(system.control)
    noise = _NOISE**2 * np.eye(len(dynamics))
    mean, covariance, leaps = np.zeros(len(noise)), noise, []
    for shift in shifts:
        leaps.append(float(np.sqrt(mean @ np.linalg.solve(covariance, mean) + shift @ shift)))
        mean = dynamics @ mean + control @ shift
        covariance = dynamics @ covariance @ dynamics.T + control @ control.T + noise
    return leaps
