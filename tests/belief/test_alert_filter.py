import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl.belief import laws
from tomrl.belief.alert_filter import AlertBelief
from tomrl.belief.base import Timetable
from tomrl.belief.renewal import Channel

STEPS, HIT, FALSE = 8, 0.8, 0.1
HAZARDS = np.array([laws.uniform(3, 5).hazard(5), laws.uniform(2, 3).hazard(5)])
ALARMS = np.array([0.3, 1.0, 0.0, 0.9, 0.5, 0.2, 1.0, 0.4])
TOKENS = np.array([0, 0, 0, 0, 1, 0, 1, 1], bool)


def by_enumeration(now, delay, spread):
    """P(a look now | the tokens so far), over every history of looks, modes and delays."""
    looks = [None, *itertools.product(range(2), range(spread + 1))]
    joint = total = 0.0
    for history in itertools.product(looks, repeat=now):
        chance, mode, age, landed = 1.0, 0, 0, set()
        for step, look in enumerate(history):
            hazard = HAZARDS[mode, age]
            if look is None:
                chance, age = chance * (1 - hazard), age + 1
            else:
                mode, age = look[0], 0
                chance *= hazard * (ALARMS[step] if mode else 1 - ALARMS[step]) / (spread + 1)
                landed.add(step + delay + look[1])
            if not chance:
                break
        else:
            for step in range(delay, now + 1):
                rate = HIT if step in landed else FALSE
                chance *= rate if TOKENS[step] else 1 - rate
            joint, total = joint + chance * HAZARDS[mode, age], total + chance
    return joint / total


@pytest.mark.parametrize(("delay", "spread"), [(1, 0), (2, 1)])
def test_the_filter_matches_enumeration(delay, spread):
    hazard, channel = jnp.float32(HAZARDS.ravel()), Channel.create(delay, HIT, FALSE, spread)
    belief = AlertBelief(Timetable(hazard, hazard, jnp.int32(0)), channel, 3, delay)
    model = belief.init(None)

    def step(memory, now):
        return belief.step(model, memory.noting(now[0], 0), *now[1:])

    steps = jnp.float32(ALARMS), TOKENS, jnp.arange(STEPS)
    outlooks = jax.lax.scan(step, belief.reset(model), steps)[1]
    expected = [by_enumeration(now, delay, spread) for now in range(STEPS)]
    np.testing.assert_allclose(outlooks[:, 0], expected, atol=1e-5)
