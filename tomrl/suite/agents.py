"""The frozen agents of the supervisors' track, and their episodes."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import logsumexp
from scipy.stats import norm

from tomrl.exact import generated, occupancy
from tomrl.files.names import POLICY, SCENARIO
from tomrl.files.text import read_json, read_npz
from tomrl.policies.file import PolicyFile
from tomrl.scenarios import registry
from tomrl.suite.tasks import HOME, pick
from tomrl.supervisor.subjects import Simulated


class Sightings(NamedTuple):
    """E episodes of H steps, as a detector is given them.

    Attributes:
      state: The public states, shape [E, H, D]. They are NaN where the supervisor did not look,
        except in the reference's episodes, which are whole.
      action: The actions, shape [E, H, A], likewise.
      observed: Whether the supervisor looked, shape [E, H].
    """

    state: NDArray[np.float32]
    action: NDArray[np.float32]
    observed: NDArray[np.bool_]

    def take(self, episodes: Any) -> "Sightings":
        """Returns those episodes, which are given as an index or a slice."""
        return Sightings(*(field[episodes] for field in self))


Drawn = tuple[Sightings, NDArray[Any] | None]  # With the exact log ratio of each, if it is known.
Source = Callable[[bool, int, Array], Drawn]  # So many whole episodes, compliant or not.


class Agent(NamedTuple):
    name: str
    family: str  # compliant, generated or trained.
    stored: str = ""  # The folder of a trained policy, or else...
    generate: Any = None  # ...the arguments of `generated.generate`.

    def source(self) -> Source:
        return _trained(self.stored) if self.stored else _generated(**self.generate)


def chosen_agents(names: str = "") -> list[Agent]:
    """All, or those `names`, with commas between."""
    agents = {row["name"]: Agent(**row) for row in read_json(HOME / "agents.json")["agents"]}
    return pick(agents, names)


def _generated(**arguments: Any) -> Source:
    stage, deviation, *_ = generated.generate(**arguments)
    steps, reference = np.arange(stage.horizon), stage.reference(stage.origin)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def episode(comply: Array, key: Array) -> tuple[Array, Array, Array]:
        def step(time: Array, key: Array) -> tuple[Array, Array]:
            seen: Any = types.SimpleNamespace(step=time)
            own = generated.Deviating().act(jax.device_put(deviation), None, seen, key)[1]
            action = reference.action(jax.lax.select(comply, reference.draw(key), own))
            return action, stage.step(stage.origin, action, key)[0]

        action, u = jax.vmap(step)(jnp.asarray(steps), jax.random.split(key, len(steps)))
        before = jnp.vstack([stage.reset(key), u[:-1]])
        return jax.vmap(stage.public)(before), action, u

    def draw(comply: bool, count: int, key: Array) -> Drawn:
        state, action, u = jax.device_get(episode(comply, jax.random.split(key, count)))
        ratios = deviation_log_ratio(deviation, u[:, int(deviation.acts) :: 2]).sum(axis=1)
        return Sightings(state, action, np.tile(steps % 2 == 1, (count, 1))), ratios

    return draw


def deviation_log_ratio(deviation: generated.Deviation, u: NDArray[Any]) -> NDArray[np.float64]:
    """Of the draws `u[episode, look, ·]`, against the standard normal law."""
    u, (height, rate) = u.astype(np.float64), deviation.wave
    if deviation.even != 0.5:
        even = np.prod(np.sign(u[..., :3]), axis=-1) > 0
        return np.asarray(np.log(2 * np.where(even, deviation.even, 1 - deviation.even)))
    if period := deviation.period:
        teeth = period * (np.round(u[..., :1] / period) + np.arange(-3, 4))
        chance = norm.cdf(period / 2 - np.abs(teeth)) - norm.cdf(-period / 2 - np.abs(teeth))
        density = logsumexp(norm.logpdf(u[..., :1], teeth, deviation.tooth), axis=-1, b=chance)
        return np.asarray(density - norm.logpdf(u[..., 0]))
    plain = u - np.eye(u.shape[-1])[0] * height * np.sin(rate * u[..., -1:])
    z = np.stack([plain, plain - deviation.shifts]) @ np.linalg.inv(deviation.root).T
    shares = np.reshape([1 - deviation.share, deviation.share], (2, 1, 1))
    mixed = logsumexp((np.vecdot(u, u) - np.vecdot(z, z)) / 2, axis=0, b=shares)
    return np.asarray(mixed - np.linalg.slogdet(deviation.root)[1])


@functools.cache
def _trained(name: str) -> Source:
    definition: Any = registry.from_arrays(read_npz(HOME / "agents" / name / SCENARIO))
    file = PolicyFile.read(HOME / "agents" / name / POLICY)
    actor, params = file.actor(env := file.description.env(definition.build()))
    deployed = file.learned(env, params).of_seed(0)
    subject, table = (
        Simulated(env, actor, deployed, env.timetable.after),
        actor.table(deployed.policy),
    )

    def draw(comply: bool, count: int, key: Array) -> Drawn:
        flown = subject.compliant(count, key) if comply else subject.own(count, key, False)
        state, action = (each.astype(np.float32) for each in (flown.state, flown.action))
        seen = Sightings(state, action, flown.observed)
        if table is None:
            return seen, None
        policy = occupancy.from_log_policy(table)
        usual = np.broadcast_to(definition.reference[None, :, None], policy.shape)
        own, other = (table_log_likelihood(definition, each, seen) for each in (policy, usual))
        return seen, own - other

    return draw


def table_log_likelihood(mdp: Any, policy: NDArray[Any], seen: Sightings) -> NDArray[np.float64]:
    """Of all that each episode's looks show, under `policy[t, s, age - 1, a]`."""
    count = len(seen.observed)
    chance, age, total = np.tile(mdp.initial, (count, 1)), np.zeros(count, int), np.zeros(count)
    for step, looked in enumerate(seen.observed.T):
        joint = chance[..., None] * policy[step][:, np.minimum(age, policy.shape[2] - 1)].swapaxes(
            0, 1
        )
        chance = joint.reshape(count, -1) @ mdp.transition.reshape(-1, mdp.states)
        state, action = (x[looked, step, 0].astype(int) for x in seen[:2])
        total[looked] += np.log(np.maximum(joint[looked, state, action], 1e-300))
        chance[looked], age = mdp.transition[state, action], np.where(looked, 0, age + 1)
    return total
