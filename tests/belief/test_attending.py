import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tomrl.belief.attending import Tables


class Reader(nn.Module):
    tables: Tables

    @nn.compact
    def __call__(self, ticks):
        return self.tables.read(self, "odds", ticks)


def read(tables, sharp, smooth, ticks):
    params = {"params": {"odds_sharp": sharp, "odds_smooth": smooth}}
    return Reader(tables).apply(params, jnp.array(ticks))


def test_a_sharp_entry_stays_where_it_is_and_a_smooth_one_spreads():
    spike, ticks = jnp.zeros(41).at[20].set(1.0), np.arange(16, 25)
    expected = 3 * (ticks == 20) + 5 * stats.norm.pdf(ticks, 20, 2)
    np.testing.assert_allclose(read(Tables(41, 3, 5), spike, spike, ticks), expected, atol=1e-4)


@pytest.mark.parametrize("size", [1, 2, 30])
def test_a_level_table_stays_level_at_its_ends_and_beyond(size):
    found = read(Tables(size, 0, 2), jnp.zeros(size), jnp.ones(size), [0, size - 1, 99])
    np.testing.assert_allclose(found, 2, rtol=1e-6)
