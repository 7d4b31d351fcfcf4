"""Learning from a flight: the simulator takes on its flow, and its steps join any replay.

A flight is a few hundred steps and the learner needs a million, so most of what the robot teaches
goes through the fitted current or wind.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.base import Transition
from tomrl.policies.acting import Acting
from tomrl.scenarios.base import to_draw
from tomrl.scenarios.vehicles.vehicle import Vehicle
from tomrl.training.loop import TrainState

_ITERATIONS = 5


class Flight(NamedTuple):
    """Padded to the horizon, so that its growth compiles nothing."""

    state: Any
    action: Any
    token: Any  # -1 where the policy was not listening.
    steps: Any


@jax.jit
def fit_flow(vehicle: Vehicle, flight: Flight) -> Array:
    """The current or wind, in m/s, that best predicts each next position (Gauss-Newton)."""
    key, used = jax.random.key(0), jnp.arange(1, len(flight.state)) < flight.steps

    def errors(flow: Array) -> Array:
        still: Any = vehicle.in_flow(flow).at_step(vehicle.constants["step_seconds"], noise=0.0)

        def predict(public: Array, action: Array) -> tuple[Array, Array]:
            state = still.sense(still.reset(key), public, jnp.int32(0))
            following, outcome = still.step(state, action, key)
            return still.public(following)[:2], outcome.collision

        predicted, struck = jax.vmap(predict)(flight.state[:-1], flight.action[:-1])
        return jnp.where((used & ~struck)[:, None], predicted - flight.state[1:, :2], 0.0).ravel()

    def improve(_: Array, flow: Array) -> Array:
        return flow - jnp.linalg.lstsq(jax.jacfwd(errors)(flow), errors(flow))[0]

    return jnp.asarray(jax.lax.fori_loop(0, _ITERATIONS, improve, jnp.zeros(2)))


@jax.jit
def transitions(acting: Acting, flight: Flight) -> Transition:
    """The flight's steps, as the policy saw them."""
    vehicle: Any = acting.env.scenario

    def hear(memory: Any, now: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        memory, seen = acting.observe(memory, *now[:2])
        return memory._replace(last_look=seen.last_look_after(now[2])), (memory.state, seen)

    draws = jax.vmap(to_draw, (None, 0, 0))(vehicle, flight.state, flight.action)
    steps = jax.lax.scan(hear, acting.start(), (flight.state, flight.token, draws))[1]
    (before, seen), (after, following) = (
        jax.tree.map(lambda leaf, part=part: leaf[part], steps)
        for part in (slice(-1), slice(1, None))
    )
    return Transition(seen, draws[:-1], jax.vmap(vehicle.earned)(before, after), following)


@jax.jit
def implant(algorithm: Any, state: TrainState, real: Transition, count: Array) -> TrainState:
    """Puts the first `count` real steps in the place of one simulated environment's."""
    return state._replace(
        agent=jax.vmap(algorithm.remember, (0, None, None))(state.agent, real, count)
    )
