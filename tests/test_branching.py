import jax
import jax.numpy as jnp
import pytest

from tomrl import branching


@pytest.mark.parametrize("needed", [[[0, 0], [0, 0]], [[0, 0], [1, 0]], [[1, 1], [1, 1]]])
def test_work_is_done_only_if_some_learner_needs_it_and_only_they_get_it(needed):
    calls = []

    def one(needed, x):
        def work():
            jax.debug.callback(lambda: calls.append(1))
            return 2 * x

        return branching.where(needed, work, x)

    needed, x = jnp.array(needed, bool), jnp.arange(1.0, 5).reshape(2, 2)
    found = jax.jit(jax.vmap(jax.vmap(one)))(needed, x)
    assert found.tolist() == (x * (1 + needed)).tolist()
    jax.effects_barrier()
    assert bool(calls) == needed.any()
