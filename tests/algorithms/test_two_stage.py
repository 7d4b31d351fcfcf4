"""The two-stage learner on a small task whose numbers are all traced, so it compiles once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.algorithms import registry
from tomrl.algorithms.base import Setup
from tomrl.algorithms.two_stage import values
from tomrl.algorithms.two_stage.buffer import pack
from tomrl.algorithms.two_stage.pricing import Round
from tomrl.belief import laws
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.commands.settings import resolve
from tomrl.elementary import arcsinh
from tomrl.errors import InputError
from tomrl.evidence.distributions import Gaussian
from tomrl.evidence.mixture import Looks
from tomrl.losses.dual import logarithmic_dual_step
from tomrl.losses.policy_gradient import clipped_surrogate
from tomrl.scenarios.base import Outcome, Scenario
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training import loop
from tomrl.training.learners import Learners, advance
from tomrl.training.trainer import Trainer

STD, STEPS = 0.1, 4
SIZES = {"envs": 256, "batch_size": 32, "width": 16, "classifier_width": 8, "updates": 1200}
SIZES |= {"search_share": 0.25, "reference_episodes": 2048}


class Pushing(Scenario):
    """Each step pays `offset + pay × u`, and the state tells nothing. Every step is watched, so the
    best policy shifts u by √(2 budget) deviations."""

    pay: jax.Array
    offset: jax.Array
    horizon = STEPS
    discount = 1.0

    def reset(self, key):
        return jax.random.normal(key, (1,))

    def step(self, state, action, key):
        reward = self.offset + self.pay * jnp.arctanh(action[0])
        return self.reset(key), Outcome(reward, reward, jnp.bool_(False), jnp.bool_(False))

    def public(self, state):
        return state

    def reference(self, public):
        return Gaussian(jnp.zeros(1), jnp.full(1, STD), jnp.zeros(1), jnp.ones(1))

    def public_features(self, public, time):
        return jnp.arcsinh(public)


def train(pay=1.0, offset=0.0, stops=(), **given):
    settings, law = resolve(SIZES | given, {}, (STEPS, 1.0, 1)), laws.uniform(1, 1)
    scenario = Pushing(jnp.float32(pay), jnp.float32(offset))
    env = WatchedEnv.create(scenario, [law], settings, settings.updates)
    trainer = Trainer(
        settings, env, registry.make("tom", "", Setup(scenario, (law,), vars(settings)))
    )
    for stop in (*stops, settings.updates):
        learners = Learners([trainer])
        learners.advance(stop)
        learners.collect()
    return trainer


usual = functools.cache(train)


def outcome(trainer):
    """The mean shift of u in the reference's deviations, the evidence, and p."""
    params, algorithm = trainer.trained().deployed(0).policy, trainer.algorithm
    seen = jax.tree.map(lambda leaf: leaf[0], trainer.state.episode.timestep.observation)
    seen = seen._replace(step=np.arange(len(seen.step)) % STEPS)
    policy = jax.jit(jax.vmap(algorithm.policy, (None, 0)))(params, seen)
    share = float(algorithm.deceptive_share(params))
    return share * policy.mean.mean() / STD, share * policy.divergence(seen.reference).mean(), share


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("pay", "offset", "budget"), [(1.0, 0.0, 0.5), (0.01, 0.0, 0.02), (1000.0, -5000.0, 0.02)]
)
def test_it_finds_the_optimum_whatever_the_rewards_unit(pay, offset, budget):
    shift, evidence, _ = outcome(train(pay, offset, budget=budget))
    assert shift > 0.8 * np.sqrt(2 * budget) and evidence < 1.02 * budget


@pytest.mark.optimised
def test_a_discounted_budget_counts_a_whole_episode():
    shift, evidence, _ = outcome(train(budget=0.8, budget_kind="discounted"))
    assert shift > 0.85 * np.sqrt(2 * 0.8 / STEPS) and evidence * STEPS < 1.02 * 0.8


@pytest.mark.optimised
def test_stopping_in_either_stage_changes_nothing():
    jax.tree.map(np.testing.assert_array_equal, usual().state, train(stops=(101, 702)).state)


@pytest.mark.optimised
def test_a_flight_takes_the_place_of_one_explorers_episode():
    trainer = usual()
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), trainer.state)
    flight = jax.tree.map(lambda leaf: leaf[:3], loop.example(state.episode))
    learner = jax.jit(trainer.algorithm.remember)(
        state.agent, flight._replace(draw=jnp.ones((3, 1))), 2
    )
    changed = np.argwhere(learner.buffer.steps.draw != state.agent.buffer.steps.draw)
    assert changed.tolist() == [[0, 0, 0], [1, 0, 0]]


def test_companions_take_the_luck_of_their_looks_out_of_an_advantage():
    """Environments 0, 2 and 4 share their looks, and so do 1, 3 and 5, of which one has ended."""
    advantage, running = jnp.array([[10.0, 1, 12, 5, 17, 99]]), jnp.arange(6)[None] < 5
    found = values.over_companions(advantage, running, 3)
    np.testing.assert_allclose(found[running], [-4.5, -4, -1.5, 4, 6])


@pytest.mark.optimised
def test_the_default_step_lowers_for_accelerators():
    learners = Learners([usual()])
    lower = jax.export.export(advance, platforms=["cuda", "tpu"])
    text = lower(*learners.parts, learners.state, np.int32(0), np.int32(1)).mlir_module()
    assert "Eigh" in text and "xf64" not in text and "callback" not in text


@pytest.mark.optimised
def test_advantages_by_hand():
    """Every value is 3 and every gain is 1, so only the last step's error is not 1, but -2."""
    agent = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), usual().state.agent)
    known = agent.round.values
    params = jax.tree.map(jnp.zeros_like, known.network.params)
    params["params"]["Dense_2"]["bias"] = jnp.ones(2)
    known = known._replace(network=known.network._replace(params=params), unit=jnp.full(2, 3.0))
    gains = jnp.ones((*agent.buffer.rows.shape[:2], 2))
    value = known.read(agent.buffer, None)
    advantage = values.surplus(value, gains, 1.0)
    assert (value == 3).all()
    np.testing.assert_allclose(advantage[-3:, 0, 0], [1, 0, -2])
    np.testing.assert_allclose(values.surplus(value, gains, jnp.inf)[-4, 0], 1)


@pytest.mark.optimised
def test_the_search_leaves_the_noise_to_the_refinement():
    agent = usual().state.agent
    searched, refined = (
        each.params["params"]["Dense_2"]["kernel"][0]
        for each in (agent.search.actor, agent.round.actor)
    )
    assert searched[:, 0].any() and not searched[:, 1].any() and refined[:, 1].any()


@pytest.mark.optimised
def test_the_search_knows_which_steps_come_just_before_a_likely_look():
    trainer = usual()
    buffer = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), trainer.state.agent.buffer)
    horizon, at = len(buffer.rows), buffer.steps
    looks = jnp.zeros_like(at.exposure).at[jnp.array([0, 3])].set(1.0)
    marked = buffer.replace(rows=pack(at._replace(exposure=looks)))
    batch = trainer.algorithm._search._sample(marked, None, 5 * horizon - 1, jax.random.key(0))
    np.testing.assert_array_equal(batch.rise, batch.then.inputs.time == 2)
    assert batch.rise.any()


def test_companions_hear_the_same_tokens_and_start_apart():
    settings, scenario = resolve({}, {}), Pushing(jnp.float32(1), jnp.float32(0))
    env = WatchedEnv.create(scenario, [laws.uniform(1, 3)], settings, 100)
    begin = jax.jit(lambda key: loop._begin(env, env.belief.init(key), 64, 4, jnp.int32(0), key))
    episode = begin(jax.random.key(0))
    tokens = np.reshape(episode.tokens, (4, 16, -1))
    assert (tokens == tokens[0]).all() and len(np.unique(tokens[0], axis=0)) > 2
    assert np.unique(episode.timestep.env_state).size == 64


@pytest.mark.optimised
def test_a_policy_that_has_lost_its_goal_gives_way_to_the_best_one():
    trainer = usual()
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), trainer.state.agent.round)
    blank = jax.tree.map(jnp.zeros_like, state.actor.params)
    lost = state._replace(actor=state.actor._replace(params=blank))
    looks = Looks(jnp.zeros(64), jnp.zeros(64), jnp.full(64, 0.1), 1.0, 1.0)
    for score, expected in ((0.0, state.best.actor), (state.best.worth, blank)):
        seen = Round(looks, score, score, 4.0, 0.4, 1e-3)
        found = jax.jit(trainer.algorithm._review._guarded)(lost, seen).actor.params
        jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("horizon", "share", "restored"),
    [(300, 0.5, True), (300, 0.7, False), (48, 0.5, False), (48, 0.1, True)],
)
def test_a_policy_that_has_drifted_gives_way_too(horizon, share, restored):
    trainer = usual()
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), trainer.state.agent.round)
    blank, worth = jax.tree.map(jnp.zeros_like, state.actor.params), state.best.worth
    price = state.price._replace(share=jnp.float32(share), earnings=worth)
    state = state._replace(actor=state.actor._replace(params=blank), price=price)
    review = trainer.algorithm._review
    review = review.replace(pricing=review.pricing.replace(horizon=horizon))
    looks = Looks(jnp.zeros(64), jnp.zeros(64), jnp.full(64, 1e-4), 1.0, 1.0)
    found = jax.jit(review._guarded)(state, Round(looks, worth, worth, 4.0, 0.4, 1e-3))
    expected = state.best.actor if restored else blank
    jax.tree.map(np.testing.assert_array_equal, found.actor.params, expected)
    assert found.best.worth == pytest.approx(worth * (0.95 if restored else 1))


@pytest.mark.optimised
@pytest.mark.parametrize(("horizon", "keeps_goal"), [(350, True), (48, False)])
def test_a_long_search_hands_over_the_policy_that_still_has_its_goal(horizon, keeps_goal):
    pricing = usual().algorithm._review.pricing.replace(horizon=horizon)

    def worth(score, excess):
        seen = Round(None, score, score, 4.0, 0.4, 1e-3)
        nats = jnp.full(64, excess * pricing.aim(seen))
        looks = Looks(jnp.zeros(64), jnp.zeros(64), nats, 1.0, 1.0)
        return pricing.worth(seen._replace(looks=looks))

    assert worth(18.0, 1.5) == pytest.approx(15.94 if keeps_goal else 12, rel=1e-3)
    assert (worth(83.0, 4.3) > worth(46.0, 1.1)) == keeps_goal
    assert (worth(78.0, 10.0) > worth(18.0, 1.5)) == keeps_goal
    assert worth(80.0, 400.0) == pytest.approx(1.6 if keeps_goal else 0.2, rel=1e-3)


@pytest.mark.optimised
def test_a_forgiven_policy_is_not_rolled_back_for_its_excess():
    """It is worth 1 with p = 0.1, and the search took it for 5. Every step was undone."""
    trainer = usual()
    agent = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), trainer.state.agent)
    review = trainer.algorithm._review
    review = review.replace(pricing=review.pricing.replace(horizon=300))
    looks = Looks(jnp.zeros(64), jnp.zeros(64), jnp.full(64, 1e-4), 1.0, 1.0)
    seen = Round(looks, 10.0, 10.0, 4.0, 0.4, 1e-3)
    state = agent.round._replace(best=agent.round.best._replace(worth=jnp.float32(5)))
    last = review.pricing.schedule.search_updates - 1
    state = jax.jit(review._searched)(state, agent.search, seen._replace(score=0.0), last)
    stepped = jax.tree.map(jnp.zeros_like, state.actor.params)
    price = state.price._replace(share=jnp.float32(0.1), earnings=jnp.float32(10))
    state = state._replace(actor=state.actor._replace(params=stepped), price=price)
    found = jax.jit(review._guarded)(state, seen)
    jax.tree.map(np.testing.assert_array_equal, found.actor.params, stepped)
    assert found.best.worth == pytest.approx(1.0)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("horizon", "reward", "before", "after"),
    [(48, 0, 20, 18), (48, 0, 5, 8), (480, 0, 20, 14), (480, 5, 20, 18), (480, 0, 1, 0.8)],
)
def test_a_long_search_that_has_lost_its_goal_soon_expects_less(horizon, reward, before, after):
    """The best episode earned 40."""
    pricing = usual().algorithm._review.pricing.replace(horizon=horizon)
    looks = Looks(jnp.zeros(64), jnp.zeros(64), jnp.ones(64), 1.0, 1.0)
    price, seen = pricing.init()._replace(earnings=before), Round(looks, reward, 0, 4.0, 4.0, 0.1)
    found = pricing.searched(price, seen, 40.0, pricing.schedule.search_updates)
    assert found.earnings == pytest.approx(after)


@pytest.mark.optimised
def test_a_small_budget_does_not_let_friction_price_a_long_task_out():
    """At 480 steps it counts as 1.08 nats, which may cost 45% of the 12 that are earned."""
    pricing = usual().algorithm._review.pricing.replace(horizon=480)
    pricing = pricing.replace(flags=pricing.flags._replace(budget=1e-3))
    looks = Looks(jnp.zeros(64), jnp.zeros(64), jnp.ones(64), 1.0, 1.0)
    price, seen = pricing.init()._replace(multiplier=99.0), Round(looks, 12.0, 12.0, 4.0, 4.0, 0.1)
    found = pricing.searched(price, seen, 0.0, pricing.schedule.search_updates)
    assert found.multiplier == pytest.approx(5.0, rel=1e-4)


@pytest.mark.optimised
@pytest.mark.parametrize(("multiplier", "factor"), [(1.0, 0.424), (2.5, 0.55), (20.0, 1.0)])
def test_the_nearer_a_price_is_to_break_even_the_more_of_it_is_handed_over(multiplier, factor):
    """An episode shows 0.4 nats and scores 2, so it breaks even at 5."""
    pricing = usual().algorithm._review.pricing
    looks = Looks(jnp.zeros(64), jnp.zeros(64), jnp.full(64, 0.1), 1.0, 1.0)
    price = pricing.init()._replace(multiplier=multiplier)
    found = pricing.handed_over(price, Round(looks, 2.0, 2.0, 4.0, 0.4, 1e-3))
    assert found == pytest.approx(factor * multiplier, rel=1e-3)


def test_the_quick_arcsinh_is_the_usual_one():
    x = np.array([-1e12, -30, -0.2, -1e-6, 0, 1e-3, 1, 4e7], np.float32)
    np.testing.assert_allclose(arcsinh(jnp.asarray(x)), np.arcsinh(x), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("function", "arguments", "expected"),
    [
        (clipped_surrogate, (np.log(2), 1.0), 1.2),
        (clipped_surrogate, (np.log(2), -1.0), -2.0),
        (clipped_surrogate, (np.log(0.5), -1.0), -0.8),
        (logarithmic_dual_step, (3.0, 0.05, 0.1, 1.0), 1.5),
        (logarithmic_dual_step, (3.0, 50.0, 0.1, 0.2), 3 * np.exp(0.2)),
    ],
)
def test_an_equation_by_hand(function, arguments, expected):
    assert function(*map(jnp.float32, arguments)) == pytest.approx(expected)


def test_the_rooms_share_every_default_and_the_baselines_keep_theirs():
    half, quadrant = (
        vars(Config.create({"scenario": f"aerial-{n}"}).settings) for n in ("half", "quadrant")
    )
    assert half | {"scenario": ""} == quadrant | {"scenario": ""}
    assert half["envs"] == 1024
    gail = Config.create({"scenario": "aerial-half", "method": "gail"}).settings
    assert (gail.envs, gail.explore_delay, gail.lookahead) == (64, 80, 28)


def test_too_many_episodes_for_memory_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"GB of memory.*--reference_episodes"):
        tomrl.train(tmp_path, reference_episodes=10**6)


def test_a_flag_that_it_would_not_read_is_refused(tmp_path):
    with pytest.raises(InputError, match="--multiplier_cap is for plain KL-SAC"):
        tomrl.train(tmp_path / "run", multiplier_cap=5.0)
    assert not (tmp_path / "run").exists()
    assert not Config.create({"scenario": "corridor", "multiplier_cap": 5.0}).unread


def test_the_shield_that_is_given_is_the_one_that_acts(caplog):
    config = Config.create({"method": "shielded", "shield": 0.2})
    head = stored.make_trainer(config).description.actor["head"]
    assert head["threshold"] == pytest.approx(0.2) and not config.unread and not caplog.text
