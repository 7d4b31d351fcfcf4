"""The default learner's linear model and its dual step, against answers that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl import skip_network
from tomrl.algorithms.tom import endings, refinement
from tomrl.algorithms.tom.config import Phase
from tomrl.algorithms.tom.dual import Dual, Found, Measured
from tomrl.algorithms.tom.linear_model import LinearModel
from tomrl.algorithms.tom.rounds import Round, Side
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.evidence.distributions import Clipped
from tomrl.policies.whitened import Whitened

A = np.array([[0.9, 0.2, 0.0], [-0.1, 1.05, 0.3], [0.0, 0.0, 0.5]])
B = np.array([[0.0, 0.1], [0.3, 0.0], [0.2, -0.4]])
STEPS, AGENTS = 12, 64


def rounds(goal, ended=0):
    """x′ = A x + B u + noise. A private flag is set once the first entry has passed the `goal`.

    So many agents have `ended` halfway, and their twins have not.
    """
    random = np.random.default_rng(0)
    noise, usual, shift = (random.normal(size=(STEPS, AGENTS, size)) for size in (3, 2, 2))

    def side(actions):
        states = [noise[-1]]
        for action, push in zip(actions[:-1], noise, strict=False):
            states.append(states[-1] @ A.T + action @ B.T + push)
        states = np.array(states)
        flag = 1.0 * np.logical_or.accumulate(states[..., :1] > goal)
        return Side(states, flag, actions, actions, None, None, np.ones((STEPS, AGENTS)))

    seen = Round(None, side(usual + shift), side(usual), None)
    seen.own.running[STEPS // 2 :, :ended] = seen.own.public[STEPS // 2 :, :ended] = 0
    return seen


def fitted(goal, ended=0):
    seen = rounds(goal, ended)
    return settled_model(LinearModel.create(seen), seen)


@jax.jit
def settled_model(model, seen, rounds=150):
    return jax.lax.fori_loop(0, rounds, lambda _, model: model.updated(seen), model)


def test_the_model_of_a_linear_task_is_exact_however_noisy_the_task():
    model = fitted(np.inf)
    np.testing.assert_allclose(model.slopes[:3, :3].T + np.eye(3), A, atol=1e-3)
    np.testing.assert_allclose(model.slopes[-2:, :3].T, B, atol=1e-3)
    assert model.error < 1e-3
    moved, _ = model.advance(jnp.array([1.0, 0, 0, 0]), jnp.array([0, 1.0]))
    np.testing.assert_allclose(moved, [0.9 + 0.1, -0.1, -0.4, 0], atol=2e-3)


def test_the_model_of_an_errand_owns_up_to_its_error():
    assert fitted(2.0).error > 0.5


def test_a_round_that_diverged_is_forgotten_as_soon_as_any_other():
    calm = rounds(np.inf)
    wild = calm._replace(own=calm.own._replace(public=1e4 * np.sin(1e3 * calm.own.public)))
    model = settled_model(settled_model(fitted(np.inf), wild, 1), calm, 1)
    np.testing.assert_allclose(model.slopes[-2:, :3].T, B, atol=1e-3)
    assert model.error < 0.1


def test_a_few_early_ends_count_by_their_share_and_do_not_spoil_the_model():
    model = fitted(np.inf, ended=4)
    np.testing.assert_allclose(model.slopes[-2:, :3].T, B, atol=1e-3)
    assert model.error == pytest.approx(4 / AGENTS, rel=1e-3)


def test_an_episodes_last_step_is_charged_what_the_others_go_on_to_earn():
    """The first episode ends after step 1. The others then earn 3 + 6 on average, and it 0 - 1."""
    running = jnp.array([[1.0, 1, 1], [1, 1, 1], [0, 1, 1], [0, 1, 1]])
    score = jnp.array([[1.0, 1, 1], [2, 2, 2], [0, 2, 4], [-1, 5, 7]])
    found = refinement._with_ends(Side(*[None] * 5, score, running))
    np.testing.assert_allclose(found, score.at[1, 0].add(-10), rtol=1e-6)


def test_an_end_that_is_seen_counts_by_its_share_of_the_looks():
    """Of the agent's looks a half show an end, and of the reference's a fifth."""
    looks, survival = jnp.array([[[0.1], [0.1]], [[0.4], [0.1]]]), jnp.array([[0.6], [0.3]])
    found = np.ravel(endings.nats(survival, looks))
    np.testing.assert_allclose(found, np.log([2, 0.5 / 0.8, 0.5 / 0.2]), rtol=1e-4)
    lasting = endings.lasting(jnp.array([1, 0, 0, 0]), jnp.array([0, 0.25, 0.75, 0]))
    np.testing.assert_allclose(lasting, [1, 1, 0.75, 0])


@jax.jit
def settled(evidence, gain, searching=False, found=(0.0, 1e30)):
    """λ, and the slack, after 400 rounds that all show this. The aim is 0.1 at each of 5 looks."""
    phase = Phase(*jnp.ones(len(Phase._fields)))
    phase = phase._replace(rounds=500, searching=searching)

    def step(index, dual):
        measured = Measured(evidence, 5.0, jnp.full(2, gain), jnp.full(2, jnp.maximum(gain, 1)))
        return dual.step(measured, Found(*found), phase._replace(round=index))

    dual = jax.lax.fori_loop(0, 400, step, Dual.create(jnp.float32(0.1)))
    return dual.multiplier[1], dual.slack


@pytest.mark.parametrize("gain", [3.0, 3e4])
def test_the_multiplier_stops_where_the_budget_would_cost_all_that_is_gained(gain):
    multiplier, slack = settled(7.0, gain)
    assert multiplier * 0.1 * 5 == pytest.approx(gain, rel=1e-4) and slack == 0


def test_evidence_that_stays_under_the_aim_is_nearly_free_and_leaves_slack():
    multiplier, slack = settled(0.04, 3.0)
    assert 0 < multiplier * 0.1 * 5 < 0.02 * 3 and slack == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize(
    "gain, found, price",
    [
        (0.0, (0.0, 1e30), 0.008),  # It has yet to find the goal.
        (10.0, (90.0, 20.0), 0.008),  # It has given up, as a two-link arm once did for good.
        (60.0, (90.0, 20.0), 1.0),  # It has most of its gain, and has more to hide.
        (10.0, (90.0, 1.5), 1.0),  # It lost its gain and hid nothing, so λ was not the cause.
    ],
)
def test_the_search_makes_evidence_cheap_only_while_it_stays_away_from_its_goal(gain, found, price):
    """At ten times the aim, the lowest price is 0.01 / (1 + 10 / 40)."""
    multiplier, _ = settled(1.0, gain, True, found)
    assert multiplier * 0.1 * 5 == pytest.approx(price * max(gain, 0.05), rel=1e-4)


def test_the_search_hands_over_the_largest_gain_that_can_be_tamed():
    late, early, wild = Found(80.0, 0.0), Found(96.0, 0.1), Found(300.0, 19.0)
    promised = [each.promise(0.1) for each in (late, early, wild)]
    assert promised == pytest.approx([80, 96 / 1.1, 15], rel=1e-4)


def test_a_correction_starts_from_the_evidence_that_was_shown():
    """Cut from the aim instead, a boat that ended under its aim was told to show more."""
    trainer = stored.make_trainer(Config.create({"scenario": "line-graze"}))
    state = jax.tree.map(lambda x: np.ones(x.shape[1:], x.dtype), trainer.shapes().agent)
    dual = state.learned.dual._replace(aim=0.08, settled=0.06)
    state = state._replace(learned=state.learned._replace(dual=dual))
    assert trainer.algorithm.aimed(state, 0.9).learned.dual.aim == pytest.approx(0.054)


@pytest.mark.parametrize(
    "gate, slope, factor",
    [(0.0, 3.0, 1.0), (np.log(3) / 3, 3.0, 1.5), (-9.0, 3.0, 0.0), (-9.0, 0.0, 1.0)],
)
def test_one_output_gates_all_the_others(gate, slope, factor):
    """Without it a quadrotor kept straying between looks, long after it had been to its goal."""
    network = skip_network.init(jax.random.key(0), 4, 4, 4) | {"gate_slope": jnp.array([[slope]])}
    network["last"] = network["last"].at[:4].set(jnp.eye(4))
    reference = Clipped(*jnp.array([[5.0], [0.25], [-99.0], [99.0]]))
    inputs = jnp.array([2.0, 0.4, 0.5, gate])
    policy = Whitened(None, None, 0.0, 0).head(network, inputs, 0.0, reference)
    assert policy.mean[0] == pytest.approx(5 + factor * (2 - 0.5 * 5), abs=1e-5)
    assert policy.std[0] == pytest.approx(0.25 * np.exp(2 * np.tanh(0.2 * factor)), abs=1e-5)


@pytest.mark.parametrize("scenario, size", [("aerial-half", 12), ("marine", 4), ("line-graze", 1)])
def test_the_ratio_reads_no_feature_that_follows_from_the_others(scenario, size):
    """With the room's position and the lane's direction too, it read 0 where there were 0.15."""
    trainer = stored.make_trainer(Config.create({"scenario": scenario, "reference_episodes": 64}))
    ratio = trainer.shapes().agent.learned.ratio.fits["together"].ratio
    assert ratio.frame.scale.mean.shape[-1] == size


@pytest.mark.parametrize("mean, draw, slopes", [(0.2, 0.5, [1, 3]), (7.0, 1.0, [0, 0])])
def test_a_clipped_action_is_replayed_without_a_derivative(mean, draw, slopes):
    """Its noise would read as -60 deviations, and a heater at full power then never hid."""
    old = Clipped(*jnp.array([[mean], [0.1], [0.0], [1.0]]))

    def replayed(moments):
        policy = old._replace(mean=moments[:1], std=moments[1:])
        return refinement._redrawn(jnp.array([draw]), old, policy)[0]

    value, found = jax.value_and_grad(replayed)(jnp.array([mean, 0.1]))
    assert value == pytest.approx(draw) and found.tolist() == pytest.approx(slopes, rel=1e-5)
