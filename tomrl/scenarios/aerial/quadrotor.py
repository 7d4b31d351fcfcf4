"""A rigid-body quadrotor under thrust and body-rate commands.

The body has x forward, y left and z up; the world has z up. A quaternion is (w, x, y, z) and turns
body axes into world axes. Vectors are tuples of scalars, which compile to one fused loop over
agents instead of many small matrix products.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.elementary import length

GRAVITY = 9.81
SUBSTEPS = 16
# Each motor's sign in the torque about x, y and z. They stand in an X.
_SIGNS = ((1, -1, 1), (-1, -1, -1), (-1, 1, 1), (1, 1, -1))

Vector = tuple[Array, ...]


class Body(NamedTuple):
    position: Vector  # m
    velocity: Vector  # m/s, in the world
    attitude: Vector
    rates: Vector  # rad/s, in the body
    rotors: Vector  # Speeds, as the square root of each one's thrust in N.


def hovering(constants: Mapping[str, Array], position: Vector, velocity: Vector) -> Body:
    zero, rotor = jnp.zeros(()), jnp.sqrt(constants["mass"] * GRAVITY / 4)
    return Body(position, velocity, (zero + 1, zero, zero, zero), (zero,) * 3, (rotor,) * 4)


def axes(attitude: Vector) -> tuple[Vector, Vector, Vector]:
    """The body's x, y and z axes in the world."""
    w, x, y, z = attitude
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)),
        (2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)),
        (2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)),
    )


def fly(constants: Mapping[str, Array], body: Body, action: Array) -> Body:
    """One policy step with `action` held: thrust in N, then the three rates in rad/s."""
    seconds, command = constants["step_seconds"] / SUBSTEPS, tuple(action)
    flown = jax.lax.fori_loop(
        0, SUBSTEPS, lambda _, b: _substep(constants, b, command, seconds), body
    )
    size = length(flown.attitude)
    return Body(*flown)._replace(attitude=tuple(part / size for part in flown.attitude))


def _substep(c: Mapping[str, Array], body: Body, command: Vector, seconds: Array) -> Body:
    """One tick of the onboard rate loop. Forces are taken at the middle of it.

    The quaternion's length is left to grow, as a turn is linear in it.
    """
    inertia = c["inertia_xy"], c["inertia_xy"], c["inertia_z"]
    levers = c["arm"] / 2**0.5, c["arm"] / 2**0.5, c["yaw_torque"]
    wanted = [
        c["rate_gain"] * inertia[i] / levers[i] * (command[1 + i] - body.rates[i]) for i in range(3)
    ]
    shares = (
        command[0] + sum(s * w for s, w in zip(signs, wanted, strict=True)) for signs in _SIGNS
    )
    targets = [jnp.sqrt(jnp.clip(share, 0, c["max_thrust"]) / 4) for share in shares]
    left = jnp.exp(-seconds / 2 / c["motor_lag"])
    thrusts = [(t + left * (r - t)) ** 2 for t, r in zip(targets, body.rotors, strict=True)]
    rotors = tuple(t + left**2 * (r - t) for t, r in zip(targets, body.rotors, strict=True))

    def spin(i: int) -> Array:
        j, k = (i + 1) % 3, (i + 2) % 3
        torque = levers[i] * sum(signs[i] * f for signs, f in zip(_SIGNS, thrusts, strict=True))
        gyroscopic = (inertia[k] - inertia[j]) * body.rates[j] * body.rates[k]
        # Drag acts at the rotors, so it also damps a spin.
        damping = c["drag"] * c["arm"] ** 2 * (1 if i == 2 else 0.5) * body.rates[i]
        return (inertia[i] * body.rates[i] + seconds * (torque - gyroscopic - damping)) / inertia[i]

    rates = tuple(spin(i) for i in range(3))
    twice = tuple(a + b for a, b in zip(body.rates, rates, strict=True))
    w, x, y, z = halfway = _turn(body.attitude, twice, 8 / seconds)
    up = 2 * (x * z + w * y), 2 * (y * z - w * x), w * w + z * z - x * x - y * y
    lift, wind = sum(thrusts) / (w * w + x * x + y * y + z * z), (c["wind_x"], c["wind_y"], 0.0)
    force = [lift * up[i] - c["drag"] * (body.velocity[i] - wind[i]) for i in range(3)]
    vx, vy, vz = (
        (c["mass"] * v + seconds * f) / c["mass"] for v, f in zip(body.velocity, force, strict=True)
    )
    velocity = (*capped(vx, vy, c["max_speed"]), vz - seconds * GRAVITY)
    position = tuple(
        body.position[i] + seconds * (body.velocity[i] + velocity[i]) / 2 for i in range(3)
    )
    return Body(position, velocity, _turn(halfway, twice, 8 / seconds), rates, rotors)


def capped(x: Array, y: Array, limit: Array | float) -> tuple[Array, Array]:
    """(x, y), shortened to `limit` if it is longer."""
    scale = limit / jnp.sqrt(jnp.maximum(x * x + y * y, limit * limit))
    return scale * x, scale * y


def _turn(attitude: Vector, axis: Vector, scale: Array) -> Vector:
    """`attitude` after a small rotation about the body's axes, by 2 `axis` / `scale`."""
    (w, x, y, z), (a, b, c) = attitude, axis
    return (
        (scale * w - x * a - y * b - z * c) / scale,
        (scale * x + w * a + y * c - z * b) / scale,
        (scale * y + w * b + z * a - x * c) / scale,
        (scale * z + w * c + x * b - y * a) / scale,
    )
