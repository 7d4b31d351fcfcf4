"""A line task in disguise is the same task."""

import jax
import numpy as np
import pytest

from experiments import line_variants
from tomrl.scenarios import compliance, registry
from tomrl.scenarios.episodes import Episodes


@pytest.mark.parametrize(("name", "size"), [("line-errand-in-4", 4), ("line-graze-large", 1)])
def test_its_episodes_are_those_of_the_line(name, size):
    variant, keys = line_variants.find(name), jax.random.split(jax.random.key(0), (2, 256))
    scenarios = registry.find(line_variants.link(name)).build(), variant.line.build()
    own, plain = (compliance.comply(scenario, *keys) for scenario in scenarios)
    blank = Episodes(*[0.0] * len(Episodes._fields))
    undone = variant.on_line(blank._replace(state=np.array(own.state), score=np.array(own.score)))
    assert own.state.shape[-1] == size
    np.testing.assert_allclose(undone.state, plain.state, atol=1e-5)
    np.testing.assert_allclose(undone.score, plain.score, atol=1e-4)
    np.testing.assert_array_equal(own.private, plain.private)
    # The idle coordinates are independent of the line and of each other, and as wide.
    turned = np.reshape(own.state, (-1, size)) @ variant.rotation / variant.unit
    moments = turned.T @ turned / len(turned) / variant.line.settled**2
    np.testing.assert_allclose(moments, np.eye(size), atol=0.1)
