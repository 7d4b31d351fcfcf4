from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl.algorithms import custom
from tomrl.algorithms.tabular import path_program
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.evidence.distributions import Blend, Gaussian
from tomrl.policies.heads import shield
from tomrl.training import loop

STATES, STEPS = 4, 6
REFERENCE = np.array([0.7, 0.3])


def ladder(slip):
    """Action 1 climbs a rung unless it slips, and action 0 steps down. The top is the goal."""
    rungs = np.arange(STATES)
    moved = np.stack([np.maximum(rungs - 1, 0), rungs + 1])
    successors = np.stack([moved, np.stack([rungs, rungs])])
    parts = successors, np.array([1 - slip, slip]), np.log(REFERENCE)[:, None], np.eye(STATES)[0]
    return path_program.Model(*map(jnp.asarray, parts))


def least_divergence(model, success):
    return jax.jit(path_program.solve, static_argnums=(2, 4))(model, jnp.eye(2), STEPS, success, 24)


@pytest.mark.parametrize(("slip", "tight"), [(0.0, True), (0.1, False)])
def test_path_kl_against_the_bound(slip, tight):
    model, wanted = ladder(slip), 0.8
    p = float(path_program.tilt(model, jnp.eye(2), STEPS, 0.0).success)
    bound = wanted * np.log(wanted / p) + (1 - wanted) * np.log((1 - wanted) / (1 - p))
    path = least_divergence(model, wanted)
    assert path.success == pytest.approx(wanted, abs=1e-4)
    assert path.divergence == pytest.approx(bound, abs=1e-3) if tight else path.divergence > bound


def test_path_kl_equals_the_occupancy_program_by_a_cone_solver():
    model = ladder(0.1)
    onto = np.einsum("n,nast->ast", model.probability, np.eye(STATES + 1)[model.successors])
    flows = [cp.Variable((2, STATES), nonneg=True) for _ in range(STEPS)]
    arrivals = [x[0] @ onto[0] + x[1] @ onto[1] for x in flows]
    visits = [np.asarray(model.initial), *(each[:STATES] for each in arrivals)]
    rules = [cp.sum(x, axis=0) == v for x, v in zip(flows, visits, strict=False)]
    terms = (cp.rel_entr(x[a], REFERENCE[a] * cp.sum(x, axis=0)) for x in flows for a in (0, 1))
    reaches = sum(each[STATES] for each in arrivals) >= 0.8
    optimum = cp.Problem(cp.Minimize(sum(map(cp.sum, terms))), [*rules, reaches]).solve("CLARABEL")
    assert least_divergence(model, 0.8).divergence == pytest.approx(optimum, abs=1e-3)


def gaussian(mean, std):
    return Gaussian(jnp.array(mean), jnp.array(std), jnp.zeros(()), jnp.ones(()))


def test_the_shield_draws_the_mean_in_only_where_it_is_closed():
    policy, reference = gaussian([0.6, 1.6], [0.01, 0.01]), gaussian([0.0, 0.0], [0.2, 0.4])
    shielded = shield(policy, reference, jnp.array(True), 0.5)
    np.testing.assert_allclose(shielded.mean, [0.06, 0.16], rtol=1e-5)
    assert shielded.divergence(reference) == pytest.approx(0.5**2 / 2, rel=1e-4)
    assert (shield(policy, reference, jnp.array(False), 0.5).mean == policy.mean).all()


def test_a_blend_draws_and_diverges_as_a_mixture():
    own, reference = gaussian([3.0], [0.1]), gaussian([0.0], [0.1])
    blend = Blend(own, reference, jnp.array(0.3))
    draws = jax.vmap(blend.draw)(jax.random.split(jax.random.key(0), 20_000))
    assert (draws < 1.5).mean() == pytest.approx(0.3, abs=0.01)
    far_apart = 0.3 * np.log(0.3) + 0.7 * (np.log(0.7) + 450)
    assert blend.divergence(reference) == pytest.approx(far_apart, rel=1e-5)


@pytest.mark.parametrize("method", ["shielded", "gail", "behavior-cloning"])
def test_an_untrained_baseline_draws_near_a_clipped_reference(method, monkeypatch):
    """The reference is N(0.7, 0.5) clipped to 0..1, so 27% of its actions are 1 and 8% are 0."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    sizes = {"envs": 4, "reference_episodes": 256, "matched": False}
    trainer = stored.make_trainer(
        Config.create({"scenario": "kinds:noise", "method": method} | sizes)
    )
    algorithm = trainer.algorithm

    @jax.jit
    def actions(seed):
        state = loop.init(trainer.env, algorithm, seed, 4)
        custom.check(algorithm, state.agent, loop.example(state.episode))
        seen = jax.tree.map(lambda x: x[0], state.episode.timestep.observation)
        policy = algorithm.policy(algorithm.deploy(state.agent), seen)
        return jax.vmap(policy.sample)(jax.random.split(jax.random.key(0), 4000))

    found = np.asarray(actions(0))
    assert found.min() >= 0 and found.max() <= 1
    # GAIL is not told the reference's law, and starts about the middle of the range.
    assert found.mean() == pytest.approx(0.5 if method == "gail" else 0.63, abs=0.03)
    if method == "shielded":
        assert [(found == 0).mean(), (found == 1).mean()] == pytest.approx([0.08, 0.27], abs=0.02)
