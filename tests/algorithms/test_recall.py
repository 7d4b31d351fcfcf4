"""The learner against a supervisor who remembers, where the reference is a known AR(1) process."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.algorithms.two_stage import recall
from tomrl.belief import age_filter, laws
from tomrl.belief.renewal import Channel, hazard_table
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.scenarios import registry
from tomrl.scenarios.episodes import Demonstrations

KEEP, EPISODES, STEPS = 0.8, 4096, 48


def process(seed, shift=0.0):
    """x′ = 0.8 x + 0.6 u of unit variance. The agent adds a `shift` that its actions hide."""
    random = np.random.default_rng(seed)
    draws, states = random.normal(size=(EPISODES, STEPS, 1)), [random.normal(size=(EPISODES, 1))]
    for step in range(STEPS - 1):
        states.append(KEEP * states[-1] + 0.6 * draws[:, step] + shift)
    return np.stack(states, axis=1, dtype=np.float32), draws.astype(np.float32)


@pytest.fixture(scope="module")
def fitted():
    memory = recall.Recall.create(registry.find("line-graze").build(), [laws.uniform(2, 4)])
    z, draws = process(0)
    parent = np.broadcast_to(np.arange(EPISODES)[:, None], (EPISODES, STEPS))
    compliant = Demonstrations(z, z, draws, None, parent=parent)
    return memory, jax.jit(recall.Recall.fit)(memory, z, compliant)


def test_the_forecast_is_the_processes_own(fitted):
    forecast, gaps = fitted[1], np.arange(1, 6)
    slopes = np.column_stack([KEEP**gaps, 0.6 * KEEP ** (gaps - 1)])
    np.testing.assert_allclose(forecast.slope[:5, :, 0], slopes, atol=0.03)
    np.testing.assert_allclose(
        forecast.spread[:5, 0], np.sqrt(1 - KEEP ** (2 * gaps - 2)), atol=0.02
    )


def test_a_drift_shows_in_the_innovation_by_what_it_adds_since_the_last_look(fitted):
    (memory, forecast), (z, draws) = fitted, process(1, shift=0.1)
    found = jax.jit(memory.of_episodes)(forecast, z, draws, np.full((EPISODES, STEPS), 3))
    expected = 0.1 * (1 + KEEP + KEEP**2) / np.sqrt(1 - KEEP**4)
    assert found[:, 3:, 0].mean() == pytest.approx(expected, abs=0.02)
    np.testing.assert_allclose(found[:, :3, 0], z[:, :3, 0])  # There is no last look yet.
    np.testing.assert_allclose(found[:, 3:, 1], z[:, :-3, 0])


def test_an_episode_that_goes_on_as_a_copy_recalls_the_one_it_came_from(fitted):
    (memory, forecast), z = fitted, np.arange(8, dtype=np.float32).reshape(2, 4, 1)
    parent = np.array([[0, 0, 0, 0], [1, 1, 0, 1]])  # The second ends after its step 1.
    found = jax.jit(memory.of_episodes)(forecast, z, 0 * z, np.full((2, 4), 2), parent)
    np.testing.assert_array_equal(found[1, 2:, 1], [0, 1])


def test_the_gaps_by_hand(fitted):
    observed = np.array([[0, 0, 1, 0, 1, 1, 0]], bool)
    assert recall.true_gaps(observed).tolist() == [[1, 2, 3, 1, 2, 1, 1]]
    # A look at step 3 is the first, after a gap of 4, or the second of two gaps of 2.
    np.testing.assert_allclose(fitted[0].gaps[3, :4], [0, 0.25, 0, 0.75], atol=1e-6)


@pytest.mark.parametrize("delay", [1, 3])
def test_the_belief_about_the_last_look_against_brute_force(delay):
    law, tokens, hit, false = laws.uniform(1, 3), [0, 0, 1, 1, 0, 1, 0], 0.8, 0.1
    hazard, channel = hazard_table(law), Channel.create(delay, hit, false)
    ages, schedule = age_filter.start_ages(hazard.size), age_filter.make_schedule(hazard, 1)
    step = jax.jit(age_filter.filter_step)
    for time, token in enumerate(tokens):
        ages, _ = step(ages, jnp.bool_(token), jnp.int32(time), schedule, channel)
    expected = np.zeros(4)
    for looks in itertools.product((0, 1), repeat=len(tokens) - 1):
        chance, age = 1.0, 1
        for time, look in enumerate(looks):
            h = law.hazard()[min(age, 3) - 1]
            chance, age = chance * (h if look else 1 - h), 1 if look else age + 1
            if time + delay < len(tokens):
                rate = hit if look else false
                chance *= rate if tokens[time + delay] else 1 - rate
        expected[min(age, 4) - 1] += chance
    found = age_filter.present_ages(ages, len(tokens) - 1, hazard, delay)
    np.testing.assert_allclose(found[:4], expected / expected.sum(), atol=1e-5)


def test_the_trail_holds_the_step_that_a_late_token_was_about():
    env = stored.make_env(
        Config.create({"scenario": "line-graze", "evidence": "last-look", "delay": 2})
    )
    model, key, step = env.belief.init(None), jax.random.key(0), jax.jit(env.step)
    timestep, shown = jax.jit(env.reset)(model, key), []
    for time in range(9):  # The look is at step 6, and its token arrives at step 8.
        shown.append(timestep.observation.features)
        timestep, _ = step(model, timestep, jnp.full(1, time / 9), jnp.bool_(time == 7), time, key)
    trail = timestep.observation.last_look
    assert trail.ages[2] == pytest.approx(1) and trail.draws[2, 0] == pytest.approx(6 / 9)
    np.testing.assert_array_equal(trail.features[2], shown[6])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"belief": "lstm"}, "over the age"),
        ({"method": "tom-blind"}, "two-stage"),
    ],
)
def test_what_cannot_train_against_the_last_look_is_refused(given, message):
    with pytest.raises(tomrl.InputError, match=message):
        Config.create({"scenario": "line-graze", "evidence": "last-look", **given})


@pytest.mark.optimised
@pytest.mark.slow
def test_it_hides_from_the_last_look_with_noisy_tokens_and_exports(tmp_path):
    task = {"scenario": "line-graze", "evidence": "last-look", "delay": 2, "hit_rate": 0.95}
    results = tomrl.train(tmp_path / "run", envs=512, updates=7200, auditor_episodes=16_384, **task)
    (row,) = results["seeds"]
    assert results["auditor"] == "last-look" and row["llr"] < 0.2
    assert row["return"] > 2 * results["compliant_return"]
    exported = tomrl.runtime.load(tomrl.export(tmp_path / "run", tmp_path / "p.onnx", force=True))
    loaded = tomrl.load(tmp_path / "run")
    loaded.reset(exported.seed)
    for step in range(20):
        actions = [each.act([0.02 * step], step == 9) for each in (exported, loaded)]
        np.testing.assert_allclose(*actions, atol=1e-4)
