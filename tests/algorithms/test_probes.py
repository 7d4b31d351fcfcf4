"""Tiny tasks with known answers, run through the real training loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tomrl.algorithms import registry
from tomrl.algorithms.base import Setup, Transition
from tomrl.algorithms.sac import actor_critic, replay
from tomrl.belief import laws
from tomrl.commands.settings import resolve
from tomrl.evidence.distributions import Gaussian
from tomrl.policies.heads import ResidualActor
from tomrl.scenarios.base import Outcome, Scenario
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training.learners import Learners
from tomrl.training.trainer import Trainer

ENVS, STD = 16, 0.1


class Probe(Scenario):
    """Three steps that pay `base + slope × action`. The state is the time and an episode's tag."""

    base: jax.Array
    slope: jax.Array
    horizon = 3
    discount = 1.0
    state_names, action_names = ("time", "tag"), ("move",)

    def reset(self, key):
        return jnp.array([0.0, jax.random.uniform(key)])

    def step(self, state, action, key):
        reward = self.base + self.slope * action[0]
        return state.at[0].add(1), Outcome(reward, reward, jnp.bool_(False), jnp.bool_(False))

    def public(self, state):
        return state

    def reference(self, public):
        return Gaussian(jnp.zeros(1), jnp.full(1, STD), jnp.zeros(1), jnp.ones(1))

    def public_features(self, public, time):
        return public


def train(base, slope, **given):
    """The learner's state, and a batch of its replay. Looks fall on step 1 and nowhere else."""
    chosen = {"envs": ENVS, "batch_size": 64, "width": 32, "replay_size": 2000, "updates": 4000}
    chosen |= {"friction": 0.0, "caution": 0.0, "multiplier_rate": 0.0, "average_rate": 0.01}
    chosen |= {"method": "multi-objective", "matched": False, "blind": False, "multiplier": 2.0}
    resolved, law = resolve(chosen | given, {}), laws.uniform(2, 2)
    scenario = Probe(jnp.float32(base), jnp.float32(slope))
    env = WatchedEnv.create(scenario, [law], resolved, resolved.updates)
    agent = registry.make(resolved.method, "", Setup(scenario, (law,), vars(resolved)))
    learners = Learners([Trainer(resolved, env, agent)])
    learners.advance(4000)
    state = jax.tree.map(lambda leaf: leaf[0], learners.state)
    seen = state.episode.timestep.observation
    like = agent._stored(Transition(seen, jnp.zeros((ENVS, 1)), jnp.zeros(ENVS), seen))
    return state.agent, replay.sample(state.agent.replay_buffer, like, 3999, jax.random.key(0), 600)


def by_time(values, batch):
    return [float(values[batch.inputs.time == time].mean()) for time in range(3)]


@pytest.mark.optimised
@pytest.mark.slow
def test_values_count_the_steps_that_are_left():
    learner, batch = train(1.0, 0.0, discount=0.5, multiplier=0.0, multiplier_cap=0.0)
    q = actor_critic.q_values(learner.critics.params, batch.inputs, batch.draw).mean(axis=0)
    assert by_time(q, batch) == pytest.approx([1.75, 1.5, 1.0], abs=0.02)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_temperature_follows_the_belief():
    """With Q = u the Gibbs mean is σ² / τ: τ is λ when watched, and the floor otherwise."""
    learner, batch = train(0.0, 1.0, multiplier=0.5, temperature_floor=0.1)
    policy = ResidualActor(0.0, 0.0)(learner.actor.target_params, batch.inputs)
    assert by_time(policy.mean[:, 0], batch)[1:] == pytest.approx([0.02, 0.1], abs=0.008)


@pytest.mark.optimised
def test_episodes_keep_their_last_state_and_start_afresh():
    _, batch = train(0.0, 0.0)
    now, then = batch.inputs.vector, batch.next_inputs.vector
    np.testing.assert_array_equal(then[:, :2], now[:, :2] + np.array([1, 0]))
    assert then[:, 0].max() == 3
    assert len(np.unique(now[:, 1])) > 10 * ENVS


@pytest.mark.optimised
def test_a_new_numeric_setting_compiles_nothing(monkeypatch):
    train(0.0, 0.0)
    monkeypatch.setattr(Probe, "step", lambda *_: pytest.fail("traced again"))
    changed = {"budget": 0.3, "actor_rate": 1e-4, "delay": 2, "hit_rate": 0.9, "discount": 0.9}
    assert np.isfinite(train(0.5, 0.5, **changed)[0].critic_loss)
