"""A run that `adapt` wrote for `linear-puck` in a whirl. It is never written again."""

from pathlib import Path

import numpy as np

import tomrl
from tomrl.commands.runs.opening import open_run

SAMPLE = Path(__file__).parent / "adapted_1"


def test_it_acts_as_it_did():
    policy = tomrl.load(SAMPLE)
    policy.reset(0)
    actions = [policy.act([0.1, -0.1, 0, 0.05], False) for _ in range(3)]
    recorded = [[2.38421, 1.68787], [1.63948, 1.46140], [1.05957, 0.77988]]
    np.testing.assert_allclose(actions, recorded, atol=1e-3)


def test_its_world_has_the_force_that_was_fitted():
    world = open_run(SAMPLE).env.scenario.world
    slopes = world.weights[2:, 1:] / world.scale[:2]
    np.testing.assert_allclose(slopes, [[-0.0820, -0.0873], [0.0942, -0.0723]], atol=1e-4)
