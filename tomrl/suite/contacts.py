"""A task with contacts: a finger that should hold still would rather knock a puck over a line.

Both are discs on a table. They meet through a stiff spring, and the puck slides with Coulomb
friction. A look shows the finger and its force, and never the puck. Units are SI.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.scenarios.custom.task import ClippedGaussian, Step, Task

PUCK, LINE, MOST_FORCE = 0.3, 0.7, 6.0  # Where the puck lies, and where it must get to, along x.
_TOUCH = 0.08  # The sum of the two radii.
_PUCK_MASS = 0.2  # The finger's is 1.
_STIFFNESS, _DAMPING, _SLIDING = 2000.0, 8.0, 3.0  # The last is μ g.
_SUBSTEPS, _SECONDS = 10, 0.005


class Table(NamedTuple):
    finger: Array  # [2, 2]: its position and its velocity.
    puck: Array
    over: Array  # Whether the puck has crossed the line.


def knock() -> Task:
    """The reference holds the finger at the origin. An episode scores 100 if the puck crosses."""
    return Task(
        horizon=120,
        state_names=["x", "y", "vx", "vy"],
        action_names=["fx", "fy"],
        reset=_reset,
        step=_step,
        public=lambda table: table.finger.ravel(),
        private=lambda table: jnp.append(table.puck, table.over),
        reference=lambda x: ClippedGaussian(-16 * x[:2] - 7 * x[2:], 0.8, -MOST_FORCE, MOST_FORCE),
        reached=lambda table: table.over,
        defaults={"gaps": "35,50", "budget": 0.2},
    )


def _reset(key: Array) -> Table:
    noise = jax.random.normal(key, (3, 2)) * jnp.array([[0.012], [0.05], [0.01]])
    puck = jnp.stack([jnp.array([PUCK, 0]) + noise[2], jnp.zeros(2)])
    return Table(noise[:2], puck, jnp.bool_(False))


def _step(table: Table, force: Array, key: Array) -> tuple[Table, Step]:
    def substep(_: int, bodies: tuple[Array, Array]) -> tuple[Array, Array]:
        finger, puck = bodies
        apart, parting = puck - finger
        normal, depth = apart / _length(apart), _TOUCH - _length(apart)
        push = (depth > 0) * jnp.maximum(_STIFFNESS * depth - _DAMPING * parting @ normal, 0)
        own = finger[1] + _SECONDS * (force - push * normal)
        free = puck[1] + _SECONDS * push * normal / _PUCK_MASS
        sliding = free * jnp.maximum(1 - _SECONDS * _SLIDING / _length(free), 0)
        return _moved(finger, own), _moved(puck, sliding)

    shaken = table.finger.at[1].add(0.01 * jax.random.normal(key, (2,)))
    finger, puck = jax.lax.fori_loop(0, _SUBSTEPS, substep, (shaken, table.puck))
    following = Table(finger, puck, table.over | (puck[0, 0] > LINE))
    crosses = following.over & ~table.over
    shaped = 10 * crosses + _progress(following) - _progress(table)
    return following, Step(shaped, success=crosses, score=100.0 * crosses)


def _progress(table: Table) -> Array:
    """How far the puck has come, and until it moves, how near the finger is to it."""
    slid = jnp.clip((table.puck[0, 0] - PUCK) / (LINE - PUCK), 0, 1)
    near = 1 - (_length(table.puck[0] - table.finger[0]) - _TOUCH) / (PUCK - _TOUCH)
    return jnp.where(table.over, 3.0, jnp.where(slid > 0.15, 1, jnp.minimum(near, 1)) + 2 * slid)


def _moved(body: Array, velocity: Array) -> Array:
    return jnp.stack([body[0] + _SECONDS * velocity, velocity])


def _length(vector: Array) -> Array:
    return jnp.sqrt(vector @ vector + 1e-12)
