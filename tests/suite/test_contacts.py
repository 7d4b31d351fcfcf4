"""The task with contacts: its physics, and that its goal can be reached between two looks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl.suite import contacts

TASK = contacts.knock()


def episodes(act, count=256):
    def episode(key):
        def step(table, given):
            time, (own, world) = given[0], jax.random.split(given[1])
            usual = TASK.reference(TASK.public(table))
            force = act(table, time, usual.mean + usual.std * jax.random.normal(own, (2,)))
            following, earned = TASK.step(table, jnp.clip(force, usual.low, usual.high), world)
            return following, (table, earned.score)

        times = jnp.arange(TASK.horizon)
        return jax.lax.scan(step, TASK.reset(key), (times, jax.random.split(key, len(times))))[1]

    return jax.jit(jax.vmap(episode))(jax.random.split(jax.random.key(0), count))


def strike(table, time, usual):
    (place, speed), puck = table.finger, table.puck[0]
    charge = jnp.array([contacts.MOST_FORCE, 100 * (puck[1] - place[1]) - 16 * speed[1]])
    return jnp.select([time < 6, time < 28], [charge, -50 * place - 14 * speed], usual)


def test_a_script_always_scores_and_is_home_before_the_first_look():
    (own, score), (other, nothing) = episodes(strike), episodes(lambda _, __, usual: usual)
    assert np.all(score.sum(axis=1) == 100) and not nothing.any()
    assert np.all(other.puck[:, -1] == other.puck[:, 0])
    seen, usual = own.finger[:, 34], other.finger[:, 34]
    assert np.all(abs(seen.mean(axis=0)) < 0.3 * usual.std(axis=0))
    assert seen.std(axis=0) == pytest.approx(np.array(usual.std(axis=0)), rel=0.3)


def test_a_free_puck_slides_as_coulomb_says():
    table = TASK.reset(key := jax.random.key(0))
    table, step = table._replace(puck=jnp.array([[0.3, 0.0], [0.0, 1.2]])), jax.jit(TASK.step)
    for _ in range(12):
        table = step(table, jnp.zeros(2), key)[0]
    assert table.puck.ravel().tolist() == pytest.approx([0.3, 1.2**2 / 6, 0, 0], abs=0.004)
