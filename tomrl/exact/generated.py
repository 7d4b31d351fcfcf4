"""Agents whose evidence is known exactly, each made of three parts that are drawn from a seed.

The reference's action is a standard normal vector u, and a look falls on every second step.

- The *deviation* is what the agent draws in the place of u. It does so either just before each
  look, so that the evidence is in the state, or at each look, so that it is in the action.
- The *law* turns u into the reference's law of states, which may have modes or heavy tails.
- The *map* then bends and mixes the entries, and may press them onto a thin surface.

The law and the map are one to one, so the evidence is the deviation's divergence from N(0, I).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.scipy.special import ndtr
from scipy.optimize import brentq
from scipy.special import rel_entr
from scipy.stats import norm

from tomrl.evidence.distributions import Gaussian
from tomrl.exact.planted import Planted, mixture_divergence
from tomrl.scenarios.base import Outcome, Scenario, clock
from tomrl.scenarios.watched import Observation

SIZES = 1, 2, 2, 3, 3, 4, 4, 6, 6, 10, 16, 30, 60
HORIZONS = 12, 40
DEVIATIONS = (
    "shift",
    "alternating",
    "one look",
    "spread",
    "correlated",
    "rare",
    "comb",
    "parity",
    "coupled",
    "wedge",
)
LAWS = "normal", "bounded", "skewed", "heavy", "modes"
MAPS = "none", "rotation", "twins", "ring", "lane", "shear"

_STD = 0.05  # Of the reference's draws.
_GRID = np.linspace(-9, 9, 36_001)


class Stage(Scenario):
    """The public state is the last action, seen through a law and a map."""

    law_number: Array
    map_number: Array
    thickness: Array  # Of a thin surface, beside a spread of about 1 along it.
    rotation: Array
    origin: Array
    units: Array
    horizon: int = struct.field(pytree_node=False)

    @property
    def discount(self) -> Array:
        return jnp.float32(1)

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(f"x{index}" for index in range(len(self.origin)))

    @property
    def action_names(self) -> tuple[str, ...]:
        return tuple(f"u{index}" for index in range(len(self.origin)))

    def reset(self, key: Array) -> Array:
        return jnp.zeros_like(self.origin)

    def step(self, state: Array, action: Array, key: Array) -> tuple[Array, Outcome]:
        zero, no = jnp.float32(0), jnp.bool_(False)
        return jnp.arctanh(action) / _STD, Outcome(zero, zero, no, no)

    def public(self, state: Array) -> Array:
        laws: list[Callable[[Array], Array]] = [
            lambda u: u,
            lambda u: 2 * jnp.tanh(u / 2),
            lambda u: 2 * jnp.expm1(0.4 * u),
            lambda u: jnp.sinh(0.8 * u),
            lambda u: u / 3 + jnp.sign(u),
        ]
        x = jax.lax.switch(self.law_number, laws, state)
        if len(x) > 1:
            across, along = self.thickness * x[0], x[1]
            radius, turn = jnp.exp(jnp.arcsinh(across)), jnp.pi * jnp.tanh(state[1] / 2)
            maps: list[Callable[[], Array]] = [
                lambda: x,
                lambda: self.rotation @ x,
                lambda: x.at[0].set(along + across),
                lambda: x.at[:2].set(radius * jnp.stack([jnp.cos(turn), jnp.sin(turn)])),
                lambda: x.at[0].set(jnp.sin(2 * along) + across),
                lambda: x.at[1::2].add(0.4 * x[:-1:2] ** 2),
            ]
            x = jax.lax.switch(self.map_number, maps)
        return (x + self.origin) * self.units

    def reference(self, public: Array) -> Gaussian:
        zero = jnp.zeros_like(self.origin)
        return Gaussian(zero, zero + _STD, zero, zero + 1)

    def public_features(self, public: Array, time: Array) -> Array:
        return clock(time, self.horizon)


class Deviation(NamedTuple):
    """Changes to a standard normal u, of which an agent makes one."""

    acts: Any  # Whether they are made at the looks, and not just before them.
    root: Any  # u becomes root @ u.
    shifts: Any  # [look, entry], which is added with the chance `share`.
    share: Any = 1.0
    period: Any = 0.0  # If not 0, the first entry keeps to teeth so far apart,
    tooth: Any = 0.0  # each with this deviation.
    even: Any = 0.5  # The chance that an even number of the first three entries is negative.
    wave: Any = (0.0, 0.0)  # The first entry is shifted by a sine of the last: its height and rate.
    arc: Any = (1.0, 0.0)  # The first and last entries keep to this share of a turn, from there on.


class Deviating(Planted):
    """Acts by a `Deviation`."""

    def begin(self, params: Any, key: Array) -> Array:
        return jnp.zeros(0)

    def act(self, params: Any, memory: Any, seen: Observation, key: Array) -> tuple[Any, Array]:
        noise = jax.random.normal(key, (len(params.root) + 3,))
        usual, (blur, shifted, even) = noise[3:], noise[:3]
        u = params.root @ usual + (ndtr(shifted) <= params.share) * params.shifts[seen.step // 2]
        u = u.at[0].add(params.wave[0] * jnp.sin(params.wave[1] * u[-1]))
        turn = params.arc[1] + params.arc[0] * (jnp.arctan2(u[-1], u[0]) + jnp.pi)
        pair = jnp.hypot(u[0], u[-1]) * jnp.stack([jnp.cos(turn), jnp.sin(turn)])
        u = jnp.where(params.arc[0] < 1, u.at[0].set(pair[0]).at[-1].set(pair[1]), u)
        snapped = params.period * jnp.round(u[0] / params.period) + params.tooth * blur
        first = jnp.where(params.period > 0, snapped, u[0])
        flip = jnp.where(ndtr(even) < params.even, 1, -1) * jnp.prod(jnp.sign(u[:3]))
        u = u.at[0].set(jnp.where(params.even == 0.5, first, flip * first))
        return memory, _STD * jnp.where((seen.step % 2 == 1) == params.acts, u, usual)


class Generated(NamedTuple):
    stage: Stage
    deviation: Deviation
    evidence: float  # In nats per look.
    kind: dict[str, Any]  # Its deviation, law, map and size, and where the evidence is.


def generate(seed: int, evidence: float, **chosen: Any) -> Generated:
    """An agent that shows so much `evidence`. The entries of `kind` are drawn, unless `chosen`."""
    rng = np.random.default_rng(seed)
    options: dict[str, Any] = {"deviation": DEVIATIONS, "law": LAWS, "map": MAPS, "size": SIZES}
    options |= {"horizon": HORIZONS, "shown_in": ("state", "state", "state", "action")}
    kind = {name: some[rng.integers(len(some))] for name, some in options.items()} | chosen
    size, looks = kind["size"], kind["horizon"] // 2
    numbers = np.int32(LAWS.index(kind["law"])), np.int32(MAPS.index(kind["map"]))
    frame = rng.normal(size=size), 10 ** rng.uniform(-2, 2, size)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    leaves = [*numbers, 10 ** rng.uniform(-2.5, -1.5), rotation, *frame]
    fields: list[Any] = [*map(jnp.asarray, leaves), kind["horizon"]]
    stage = Stage(*fields)
    plain = Deviation(kind["shown_in"] == "action", np.eye(size), np.zeros((looks, size)))
    deviation = _deviate(plain, kind["deviation"], evidence, rng) if evidence else plain
    return Generated(stage, jax.tree.map(np.float32, deviation), evidence, kind)


def _deviate(plain: Deviation, name: str, nats: float, rng: np.random.Generator) -> Deviation:
    (looks, size), eye = plain.shifts.shape, plain.root
    way = eye[0] if rng.random() < 0.5 else rng.normal(size=size)
    way = way / np.linalg.norm(way)

    def solved(divergence: Callable[[float], float], low: float, high: float) -> float:
        return float(brentq(lambda x: divergence(x) - nats, low, high))

    if name in ("spread", "correlated"):
        pairs = np.triu(rng.choice([-1.0, 1.0], (size, size)), 1)
        change = pairs + pairs.T if name == "correlated" and size > 1 else np.outer(way, way)
        powers, axes = np.linalg.eigh(change * rng.choice([-1, 1]))
        most = 0.999 / -powers[0] if powers[0] < -1e-6 else 100
        scale = solved(lambda x: np.sum(x * powers - np.log1p(x * powers)) / 2, 0, most)
        return plain._replace(root=axes * np.sqrt(1 + scale * powers) @ axes.T)
    if name == "rare":
        far = rng.uniform(2.5, 6)
        share = solved(lambda share: mixture_divergence(share, far), 1e-9, 1)
        return plain._replace(shifts=np.tile(far * way, (looks, 1)), share=share)
    if name == "comb":
        period = rng.uniform(0.15, 0.6)
        tooth = solved(lambda tooth: _comb_divergence(period, tooth), period / 20, period / 2.5)
        return plain._replace(period=period, tooth=tooth)
    if name == "parity":
        return plain._replace(even=solved(lambda p: rel_entr([p, 1 - p], 0.5).sum(), 0.5, 1))
    if name == "coupled" and size > 1:
        rate = rng.uniform(1, 5)
        return plain._replace(wave=(2 * np.sqrt(nats / -np.expm1(-2 * rate**2)), rate))
    if name == "wedge" and size > 1:
        return plain._replace(arc=(np.exp(-nats), rng.uniform(0, 2 * np.pi)))
    pattern = {
        "alternating": (-1.0) ** np.arange(looks),
        "one look": np.eye(looks)[rng.integers(looks)] * looks**0.5,
    }.get(name, np.ones(looks))
    return plain._replace(shifts=np.outer(pattern, way) * (2 * nats) ** 0.5)


def _comb_divergence(period: float, tooth: float) -> float:
    teeth = np.arange(-(6 // period), 6 // period + 1) * period
    chances = norm.cdf(teeth + period / 2) - norm.cdf(teeth - period / 2)
    density = chances @ norm.pdf(_GRID, teeth[:, None], tooth)
    return float(rel_entr(density, norm.pdf(_GRID)).sum() * (_GRID[1] - _GRID[0]))
