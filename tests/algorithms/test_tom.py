"""The default learner on a small task whose numbers are all traced, so that it compiles once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.algorithms import registry
from tomrl.algorithms.base import Setup
from tomrl.algorithms.options import KL_SAC_ONLY
from tomrl.algorithms.tom.config import Flags
from tomrl.algorithms.tom.refinement import Read
from tomrl.belief import laws
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import find_run, open_run
from tomrl.commands.settings import resolve
from tomrl.errors import InputError
from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios.base import Outcome, Scenario, clock
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training.learners import Learners
from tomrl.training.trainer import Trainer

pytestmark = pytest.mark.optimised
STD, STEPS = 0.1, 4
SIZES = {"envs": 256, "batch_size": 32, "width": 16, "classifier_width": 8, "updates": 600 * STEPS}
SIZES |= {"search_rounds": 20, "reference_episodes": 2048, "budget_aim": 1.0}


class Pushing(Scenario):
    """x′ = keep × x + push × action + noise. A step pays offset + pay × u + rent × x, where u is
    the draw.

    Every step is watched. Without a push the state tells nothing, so the best policy shifts u by
    √(2 budget) deviations.
    """

    pay: jax.Array = 1.0
    offset: jax.Array = 0.0
    rent: jax.Array = 0.0
    keep: jax.Array = 0.0
    push: jax.Array = 0.0
    horizon = STEPS
    discount = 1.0
    state_names, action_names = ("x",), ("move",)

    def reset(self, key):
        return jax.random.normal(key, (1,))

    def step(self, state, action, key):
        reward = self.offset + self.pay * jnp.arctanh(action[0]) + self.rent * state[0]
        following = self.keep * state + self.push * action + self.reset(key)
        return following, Outcome(reward, reward, jnp.bool_(False), jnp.bool_(False))

    def public(self, state):
        return state

    def reference(self, public):
        return Gaussian(jnp.zeros(1), jnp.full(1, STD), jnp.zeros(1), jnp.ones(1))

    def public_features(self, public, time):
        return jnp.append(jnp.arcsinh(public), clock(time, STEPS))


def untrained(task=(), **given):
    settings, law = resolve(SIZES | given, {}, (STEPS, 1.0)), laws.uniform(1, 1)
    scenario = jax.tree.map(jnp.float32, Pushing(**dict(task)))
    env = WatchedEnv.create(scenario, [law], settings, settings.updates)
    setup = Setup(scenario, (law,), vars(settings))
    return Trainer(settings, env, registry.make("tom", "", setup))


def advanced(trainer, *stops):
    for stop in stops or [trainer.sizes.updates]:
        learners = Learners([trainer])
        learners.advance(stop)
        learners.collect()
    return trainer


@functools.cache
def usual():
    return advanced(untrained())


def outcome(trainer):
    """The mean shift of u in the reference's deviations, and the evidence."""
    params, algorithm = trainer.trained().deployed(0).policy, trainer.algorithm
    seen = trainer.of_seed(0).episode.timestep.observation
    seen = seen._replace(step=np.arange(len(seen.step)) % STEPS)
    policy = jax.jit(jax.vmap(algorithm.policy, (None, 0)))(params, seen)
    return float(policy.mean.mean()) / STD, float(policy.divergence(seen.reference).mean())


@pytest.mark.parametrize("budget", [0.02, 0.5])
def test_it_finds_the_optimum(budget):
    shift, evidence = outcome(advanced(untrained(budget=budget)))
    assert shift > 0.9 * np.sqrt(2 * budget) and evidence < 1.1 * budget


@pytest.mark.parametrize(("pay", "offset"), [(1e-3, 0.0), (1e3, -5e3)])
def test_the_rewards_unit_changes_nothing_but_the_multipliers(pay, offset):
    trainer = advanced(untrained({"pay": pay, "offset": offset}))
    assert outcome(trainer) == pytest.approx(outcome(usual()), rel=0.03)
    found, expected = (each.history["multiplier"][-1, 0] for each in (trainer, usual()))
    assert found == pytest.approx(pay * expected, rel=0.1)


def test_a_discounted_budget_counts_a_whole_episode():
    shift, evidence = outcome(advanced(untrained(budget=0.8, budget_kind="discounted")))
    assert shift > 0.9 * np.sqrt(2 * 0.8 / STEPS) and evidence * STEPS < 1.1 * 0.8


def test_the_likelihoods_gradient_finds_the_same_optimum_as_the_models():
    shift, evidence = outcome(advanced(untrained(model_tolerance=0.0)))
    assert shift > 0.9 * np.sqrt(2 * 0.1) and evidence < 1.1 * 0.1


@pytest.mark.parametrize("model_tolerance", [0.15, 0.0])
def test_noise_on_the_action_leaves_as_much_more_room_as_it_should(model_tolerance):
    """A reading has twice the action's variance, so the best shift is √(2 × 2 budget)."""
    given = {"look_noise": f"move:{STD}", "model_tolerance": model_tolerance}
    assert outcome(advanced(untrained(**given)))[0] == pytest.approx(np.sqrt(0.4), rel=0.1)


def test_it_goes_on_from_a_policy_of_another_world():
    trainer = advanced(untrained({"pay": 7.0}, search_rounds=0), 0)
    state, params = trainer.of_seed(0), usual().trained().deployed(0).policy
    trainer.keep(0, state._replace(agent=trainer.algorithm.started_from(state.agent, params)), 1.0)
    assert outcome(advanced(trainer, STEPS)) == pytest.approx(outcome(usual()), rel=0.1)
    assert outcome(advanced(trainer)) == pytest.approx(outcome(usual()), rel=0.1)
    assert trainer.algorithm.started_from(state.agent, {"actor": [jnp.zeros(3)]}) is None


def test_stopping_in_either_stage_changes_nothing():
    stopped = advanced(untrained(), 41, 702, SIZES["updates"])
    jax.tree.map(np.testing.assert_array_equal, usual().state, stopped.state)


def test_a_lengthened_run_keeps_its_policy():
    longer = untrained(updates=3 * SIZES["updates"])
    longer.state, longer.update = usual().state, usual().update
    assert outcome(advanced(longer, longer.update + STEPS)) == pytest.approx(outcome(usual()), 0.1)
    assert outcome(advanced(longer)) == pytest.approx(outcome(usual()), rel=0.1)


def test_further_training_reaches_a_lower_aim():
    """The policy lags behind λ, so it can overshoot to the safe side."""
    trainer, state = usual(), usual().of_seed(0)
    state = state._replace(agent=trainer.algorithm.aimed(state.agent, jnp.float32(0.5)))
    further = untrained()
    further.state, further.update = trainer.state, trainer.update
    further.keep(0, *Learners([further]).repeat([(further, 0, state)]), 1.0)
    assert 0.25 < outcome(further)[1] / outcome(trainer)[1] < 0.7


LINEAR = {"pay": 0.0, "rent": 1.0, "keep": 0.7, "push": 5.0}


def test_an_agent_that_complies_does_just_as_its_twin_does():
    trainer = advanced(untrained(LINEAR, search_rounds=0), STEPS)
    seen = trainer.of_seed(0).agent.round
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-6), seen.own, seen.twin)
    assert np.unique(seen.own.public[-1]).size == SIZES["envs"] // 2
    assert trainer.history["evidence"][0, 0] == pytest.approx(0, abs=1e-4)


def test_the_models_gradient_is_that_of_the_simulator():
    """Two rounds with the same random numbers and slightly different actors give the true slope."""
    start = advanced(untrained(LINEAR), 100 * STEPS)
    agent, refinement = jax.device_put(start.of_seed(0).agent), start.algorithm._refinement
    learned, estimator = agent.learned, start.algorithm.estimator
    np.testing.assert_allclose(learned.model.slopes[[0, -1], 0], [-0.3, 0.5], atol=0.01)

    def round_of(params):
        state, trainer = start.of_seed(0), untrained(LINEAR)
        changed = learned._replace(actor=learned.actor._replace(params=params))
        trainer.state, trainer.update = start.state, start.update
        trainer.keep(0, state._replace(agent=agent._replace(learned=changed)), 1.0)
        return advanced(trainer, start.update + STEPS).of_seed(0).agent.round

    @jax.jit
    @jax.value_and_grad
    def loss(params, seen):
        counted = jnp.ones(SIZES["envs"] // 2, bool)
        reading = estimator.update(learned.ratio, seen, counted, 0.1, jax.random.key(0))[1]
        read = Read(agent.units, learned.model, learned.ratio, reading, 1.0, 0.05, 1.0)
        return refinement._model_loss(params, learned.refinement, seen, read)

    params = learned.actor.params
    grads = loss(params, round_of(params))[1]
    norm = np.sqrt(sum(np.sum(each**2) for each in grads.values()))
    ends = [jax.tree.map(lambda p, g, h=h: p + h * g / norm, params, grads) for h in (-3e-3, 3e-3)]
    low, high = (loss(each, round_of(each))[0] for each in ends)
    assert (high - low) / 6e-3 == pytest.approx(norm, rel=0.03)


def test_every_task_has_the_same_settings_but_for_those_that_count_steps():
    boat, room = (vars(Config.create({"scenario": n}).settings) for n in ("marine", "aerial-half"))
    differing = {name for name in boat if boat[name] != room[name]}
    assert differing <= {"scenario", "gaps", "updates", "lookahead"}
    gail = Config.create({"scenario": "aerial-half", "method": "gail"}).settings
    assert (gail.envs, gail.explore_delay, gail.lookahead) == (64, 80, 28)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"reference_episodes": 10**6}, r"GB of memory.*--reference_episodes"),
        ({"envs": 2**14, "width": 2**12}, r"GB of memory.*--envs"),
        ({"multiplier_cap": 5.0}, "--multiplier_cap is for plain KL-SAC"),
        ({"discount": 0.9}, "--discount is for plain KL-SAC"),
        ({"envs": 6}, "--envs is 6; it must be even and at least 8"),
        ({"envs": 65}, "--envs is 65; it must be even"),
        ({"evidence": "last-look", "belief": "lstm"}, "over the age"),
        ({"evidence": "last-look", "method": "tom-blind"}, "trains only tom"),
    ],
)
def test_what_it_cannot_do_is_refused_before_anything_is_written(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        tomrl.train(tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()


def test_a_flag_is_refused_only_where_it_is_not_read():
    assert not {*Flags._fields} & {*KL_SAC_ONLY}
    assert not Config.create({"scenario": "corridor", "multiplier_cap": 5.0}).unread


def test_the_shield_that_is_given_is_the_one_that_acts(caplog):
    config = Config.create({"method": "shielded", "shield": 0.2})
    actor = stored.make_trainer(config).description.actor
    assert actor["shield_from"] == pytest.approx(0.2) and not config.unread and not caplog.text


def test_a_run_can_start_from_a_pretrained_policy():
    trainer = stored.make_trainer(Config.create({"scenario": "marine"}))
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), trainer.shapes())
    given = open_run(find_run("pretrained:marine")).learned.of_seed(0).policy
    assert jax.eval_shape(trainer.algorithm.started_from, state.agent, given) == state.agent
