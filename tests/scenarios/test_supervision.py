import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import rel_entr

import tomrl
from tomrl.belief.options import Seeing
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.stored import make_env
from tomrl.scenarios import view
from tomrl.supervisor.subjects import Simulated

COMPLY = tomrl.Policy(lambda memory, seen, key: (memory, seen.reference.sample(key)))
BOAT = ("x", "y", "heading", "speed"), ("torque", "steering")


def tower():
    def read(state):
        return jnp.stack([jnp.hypot(state[0], state[1]), jnp.arctan2(state[1], state[0])])

    return tomrl.View(["range", "bearing"], read, noise=[0.5, 0.02])


def env_of(**flags):
    return make_env(Config.create(flags))


def test_flags_choose_entries_and_their_noise():
    def chosen(**flags):
        found = view.choose(Seeing.create(flags), *BOAT)
        return found and dict(zip(found[0].names, found[1], strict=True))

    assert chosen() is chosen(look_noise=0) is chosen(sees=sum(BOAT, ())) is None
    assert chosen(sees="torque, Y", look_noise=0.5) == {"y": 0.5, "torque": 0.5}
    assert chosen(sees="x,y", look_noise={"y": 2}) == {"x": 0, "y": 2}
    assert set(chosen(look_noise="x:1")) == set(sum(BOAT, ()))
    mixed = chosen(sees=f"{__name__}:tower,speed", look_noise="range:3")
    assert mixed == {"speed": 0, "range": 3, "bearing": 0.02}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"sees": "x,sped"}, "'sped' is not known. Did you mean 'speed'"),
        ({"look_noise": -1}, "a deviation must be a number from 0"),
        ({"look_noise": "x:nan"}, "a deviation must be a number from 0"),
        ({"look_noise": "0.5,1"}, "or name each"),
        ({"sees": "x", "look_noise": "y:1"}, "names y, which --sees=x does not show"),
        ({"sees": f"{__name__}:env_of"}, "must give a tomrl.View"),
        ({"alert_share": 0.2}, "needs --alert_gaps"),
        ({"alert_gaps": "3,1"}, "--alert_gaps=3,1: the shortest gap comes first"),
        ({"alert_gaps": "1,3", "delay_spread": 1}, "--alert_gaps=1,3: the shortest gap must"),
        ({"alert_gaps": "1,3", "sees": "torque"}, "reacts to the state"),
        ({"alert_gaps": "1,3", "belief": "lstm"}, "cannot follow --alert_gaps"),
        ({"sees": "x", "evidence": "last-look"}, "cannot be combined with --sees"),
    ],
)
def test_bad_flags_are_refused(flags, message):
    with pytest.raises(tomrl.InputError, match=message):
        Config.create(flags)


@pytest.mark.parametrize("noise", [0.2, 2.0])
def test_a_blurred_table_keeps_the_divergence_of_normal_noise(noise):
    table = env_of(scenario="corridor", sees="state", look_noise=noise).supervisor.view.states
    own, other = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.9, 0.08, 0.019, 0.001])

    def density(x):
        bells = stats.norm.pdf(x, np.arange(4), noise)
        return rel_entr(own @ bells, other @ bells)

    expected = integrate.quad(density, -8 * noise, 3 + 8 * noise, limit=200)[0]
    assert rel_entr(own @ table, other @ table).sum() == pytest.approx(expected, rel=1e-4)


def test_looks_react_to_what_they_show_and_the_agent_expects_it():
    flags = {"sees": "x0,x1", "look_noise": 0.1, "alert_gaps": "1,2", "alert_share": 0.2}
    env = env_of(scenario="linear-7", gaps="4,6", **flags)
    episodes = Simulated.of_policy(env, COMPLY).compliant(2048, jax.random.key(1))
    assert np.std(episodes.reading - episodes.state[..., :2]) == pytest.approx(0.1, rel=0.02)
    steps = np.arange(env.scenario.horizon)
    odd = np.asarray(jax.vmap(jax.vmap(env.rule.holds), (0, None))(episodes.reading, steps))
    assert odd.mean() == pytest.approx(0.2, abs=0.01)
    episode, step = np.nonzero(episodes.observed)
    pairs = np.diff(episode) == 0
    np.testing.assert_array_equal((np.diff(step) <= 2)[pairs], odd[episode, step][:-1][pairs])
    for low, high in [(0, 0.1), (0.1, 0.3), (0.3, 0.6), (0.6, 1)]:
        rows = (episodes.belief >= low) & (episodes.belief <= high)
        assert episodes.belief[rows].mean() == pytest.approx(episodes.hazard[rows].mean(), abs=0.02)
    summed = jax.jit(type(env).comply)(env, jax.random.split(jax.random.key(2), 2048)).hazard
    np.testing.assert_allclose(summed.mean(axis=0), episodes.hazard.mean(axis=0), atol=0.03)


def test_only_the_first_look_after_an_end_falls():
    env = env_of(scenario="tests.kinds:quitting", gaps="2,2", sees_end=True)
    episodes = Simulated.of_policy(env, COMPLY).compliant(4096, jax.random.key(1))
    expected = [0, 0.3, 0, 0.7 - 0.7**3, 0, 0.7**3 - 0.7**5, 0, 0.7**5 - 0.7**7]
    np.testing.assert_allclose((episodes.observed & episodes.done).mean(0), expected, atol=0.02)
    summed = jax.jit(type(env).comply)(env, jax.random.split(jax.random.key(2), 4096)).end_look
    np.testing.assert_allclose(summed.mean(axis=0), expected, atol=0.02)
