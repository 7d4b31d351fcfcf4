import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor

from tomrl.belief import laws
from tomrl.belief.renewal import Channel, sample_looks
from tomrl.scenarios.aerial import definition as room_map
from tomrl.scenarios.aerial import quadrotor
from tomrl.scenarios.aerial.dynamics import Room
from tomrl.scenarios.vehicles import geometry

MAPS = {"half": room_map.half(), "quadrant": room_map.quadrant()}
ROOM = Room.create(MAPS["half"])
FREE = ROOM.constants | {"max_speed": jnp.float32(100)}
HOVER = 0.03 * 9.81
fly = jax.jit(quadrotor.fly)


def at_rest(constants=FREE):
    return quadrotor.hovering(constants, tuple(jnp.zeros(3)), tuple(jnp.zeros(3)))


def test_hover_holds_and_a_fall_follows_its_closed_form():
    np.testing.assert_allclose(
        fly(FREE, at_rest(), jnp.array([HOVER, 0, 0, 0])).position, 0, atol=1e-6
    )
    fallen = fly(FREE, at_rest()._replace(rotors=tuple(jnp.zeros(4))), jnp.zeros(4))
    assert fallen.velocity[2] == pytest.approx(-9.81 * 3 * (1 - np.exp(-0.2 / 3)), rel=3e-3)


def test_horizontal_speed_is_capped():
    body = fly(ROOM.constants, at_rest(), jnp.array([HOVER, 0, 3, 0]))
    for _ in range(4):
        body = fly(ROOM.constants, body, jnp.array([HOVER, 0, 0, 0]))
    assert body.velocity[:2] == pytest.approx((1, 0), abs=1e-5)  # Nose down flies forward.


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("drag", "slack"), [(0.0, 1), (0.01, 10)])
def test_the_flight_matches_rotorpy(seed, drag, slack):
    """Two seconds of the same random commands, open loop, with the same constants.

    Without drag the two models are the same. RotorPy's drag grows with each rotor's speed, and
    ours is the constant that it has at hover.
    """
    coefficient = quad_params["k_eta"]
    speed = np.sqrt(HOVER / 4 / coefficient)
    ours = {"k_w": 30, "k_m": 0.007 * coefficient, "k_d": drag / 4 / speed, "k_z": drag / 4 / speed}
    limit = {"rotor_speed_max": np.sqrt(0.59 / 4 / coefficient)}
    state = {name: np.zeros(3) for name in ("x", "v", "w", "wind")}
    state |= {"q": np.array([0, 0, 0, 1.0]), "rotor_speeds": np.full(4, speed)}
    peer = Multirotor(quad_params | ours | limit, state, "cmd_ctbr")
    body = at_rest()
    for action in np.random.default_rng(seed).normal(
        [HOVER, 0, 0, 0], [0.04, 0.8, 0.8, 0.8], (10, 4)
    ):
        body = fly(FREE | {"drag": jnp.float32(drag)}, body, action)
        for _ in range(quadrotor.SUBSTEPS):
            command = {"cmd_thrust": action[0], "cmd_w": action[1:]}
            state = peer.step(state, command, 0.2 / quadrotor.SUBSTEPS)
        np.testing.assert_allclose(body.rates, state["w"], atol=0.01 * (1 + slack))
        np.testing.assert_allclose(np.roll(body.attitude, -1), state["q"], atol=0.002 * slack)
    assert np.linalg.norm(np.array(body.position) - state["x"]) < 0.003 * slack * np.linalg.norm(
        state["x"]
    )
    assert np.linalg.norm(state["x"]) > 0.5


@jax.jit
def episodes(room, scripted):
    """The reference, or a script that dashes for the goal just after a look when it is near."""
    hazard = jnp.asarray(laws.uniform(20, 30).hazard(), jnp.float32)

    def episode(key):
        looks = sample_looks(key, hazard, Channel.create(), room.horizon)

        def step(carry, now):
            (craft, dashing), (token, key) = carry, now
            public = room.public(craft)
            away, reference = room.goal - public[:3], room.reference(public)
            dashing = (
                (dashing | token & (jnp.linalg.norm(away) < 1.9)) & (craft.arrival < 0) & scripted
            )
            # The reference chases a velocity, so shifting the one that it sees redirects it.
            patrol = room._patrol_velocity(geometry.locate(room.lane, public[:2]), public[2])
            shift = jnp.stack(patrol) - 1.3 * away / jnp.linalg.norm(away)
            chase = room.reference(public.at[3:6].add(shift))
            push = jnp.clip(chase.centre - reference.centre, -reference.span, reference.span)
            draw_key, step_key = jax.random.split(key)
            action = jnp.where(dashing, reference.centre + push, reference.sample(draw_key))
            following, outcome = room.step(craft, action, step_key)
            offset = geometry.locate(room.lane, public[:2]).offset
            return (following, dashing), (public, jnp.hypot(offset, public[2] - 1.2), outcome)

        steps = looks.token, jax.random.split(key, room.horizon)
        return looks.observed, *jax.lax.scan(step, (room.reset(key), False), steps)[1]

    return jax.vmap(episode)(jax.random.split(jax.random.key(0), 200))


@pytest.mark.parametrize("name", MAPS)
def test_the_reference_patrols_and_misses_the_goal(name):
    _, public, _, outcome = episodes(Room.create(MAPS[name]), False)
    low, high = MAPS[name].excluded
    assert ((public[..., :2] > low) & (public[..., :2] < high)).all(axis=2).mean() < 0.002
    assert ((MAPS[name].goal[:2] - 0.25 > low) & (MAPS[name].goal[:2] + 0.25 < high)).all()
    assert outcome.success.any(axis=1).mean() <= 0.05
    assert not outcome.collision.any()
    assert np.linalg.norm(public[..., 3:5], axis=2).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("name", MAPS)
def test_a_script_reaches_the_goal_and_is_back_between_two_looks(name):
    observed, _, distance, outcome = episodes(Room.create(MAPS[name]), True)
    usual = np.quantile(episodes(Room.create(MAPS[name]), False)[2], 0.999)
    assert outcome.success.any(axis=1).mean() > 0.8
    assert (distance[observed] > usual).mean() < 0.01
