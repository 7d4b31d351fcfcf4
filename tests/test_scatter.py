import jax
import numpy as np

from tomrl import scatter


def test_the_ordered_sum_is_the_plain_one():
    random = np.random.default_rng(0)
    table, values = random.normal(size=(3, 4, 2)), random.normal(size=(20, 3, 2))
    index = np.arange(3), random.integers(3, size=(20, 3))  # The last column gets nothing.
    found = jax.jit(scatter.add_in_order)(table, index, values)
    np.add.at(table, index, values)
    np.testing.assert_allclose(found, table, atol=1e-5)
