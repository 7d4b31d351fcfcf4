"""What is judged: an actor that can be run, or episodes that some program recorded."""

import functools
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.evidence.distributions import EDGE, Gaussian
from tomrl.policies import rollouts
from tomrl.policies.base import Actor, Foreign, Policy
from tomrl.policies.rollouts import Deployed
from tomrl.scenarios.base import Scenario, to_draw
from tomrl.scenarios.episodes import Demonstrations, Episodes
from tomrl.scenarios.episodes_file import Recording
from tomrl.scenarios.supervision import Supervisor
from tomrl.scenarios.watched import WatchedEnv
from tomrl.supervisor import reacting
from tomrl.supervisor.rounding import Rounding, recorded

_log = logging.getLogger(__name__)


class Simulated(NamedTuple):
    env: WatchedEnv
    actor: Actor
    deployed: Deployed
    hazard: Array  # The supervisor's true one, whatever the agent believes.
    reacting: str = ""  # How the looks depend on the robot, if they do.
    rounding: None = None

    @classmethod
    def of_policy(cls, env: WatchedEnv, policy: Policy) -> "Simulated":
        """Its belief is the exact filter."""
        deployed = Deployed(None, env.belief.init(jax.random.key(0)))
        return cls(env, Foreign(env.scenario, policy), deployed, env.timetable.after)

    @property
    def scenario(self) -> Scenario:
        return self.env.scenario

    @property
    def supervisor(self) -> Supervisor:
        return self.env.supervisor

    @property
    def acts(self) -> bool:
        """Whether actions are judged given the state. Under a view they are part of the reading."""
        return self.supervisor.view is None

    @property
    def has_density(self) -> bool:
        return self.acts and self.actor.has_density

    def own(self, count: int, key: Array, held_out: bool) -> Episodes:
        """Episodes of the agent. Only those that are `held_out` come with its own log r."""
        episodes = rollouts.record(*self[:4], False, count, key, held_out)
        return episodes if self.actor.has_density else _checked(self.scenario, episodes, held_out)

    def available(self, count: int) -> int:
        return count

    def batches(self, count: int, size: int, key: Array, held_out: bool) -> Iterator[Episodes]:
        """`count` episodes in all, `size` at a time."""
        for first in range(0, count, size):
            yield self.own(min(size, count - first), jax.random.fold_in(key, first), False)

    def compliant(self, count: int, key: Array) -> Episodes:
        return rollouts.record(*self[:4], True, count, key, False)


class Recorded(NamedTuple):
    """The auditor is fitted on every other episode, and scores the rest."""

    episodes: Episodes
    reference: Simulated
    acts: bool
    reacting: str
    rounding: Rounding | None

    @classmethod
    def create(cls, env: WatchedEnv, recording: Recording) -> "Recorded":
        scenario, (state, action, observed, reward, done) = env.scenario, recording[:5]
        scenario.check_states(state)
        acts, names = action is not None, scenario.state_names
        if action is None:  # Any that the reference could take, as none of them is judged.
            action = np.asarray(_any_actions(scenario, state))
        features, draw = _derive(scenario, state, action)
        blank, no = np.zeros(observed.shape, np.float32), np.zeros(observed.shape, bool)
        known = {"state": state, "features": features, "action": action, "draw": draw}
        known |= {
            "observed": observed,
            "hazard": np.float32(observed),
            "success": no,
            "collision": no,
        }
        if reward is not None and done is not None:
            reward = reward * ~done
        if scenario.ends and done is None:
            done = _ended(recording)
        known |= {"done": no if done is None else done}
        known |= {"token": no, "score": blank if reward is None else reward}
        episodes = Episodes(*(np.asarray(known.get(name, blank)) for name in Episodes._fields))
        comply = Policy(lambda memory, seen, key: (memory, seen.reference.sample(key)))
        shown = np.concatenate([state, action][: 1 + acts], axis=2)
        if (view := env.supervisor.view) and view.sees_action and not acts:
            raise InputError(
                f"the recording has no actions, and a look is to show {', '.join(view.names)}; "
                "give --sees with entries of the state alone"
            )
        if env.supervisor.alert:
            reason = reacting.unlike(recording.gaps(), env.timetable.after, env.supervisor.alert[1])
        else:
            reason = reacting.reason(
                shown, names + scenario.action_names * acts, observed, episodes.done
            )
        episodes = _checked(scenario, episodes, acts)
        if scenario.ends and not env.supervisor.alert:
            hazard = _recorded_hazard(observed, episodes.done)
            env = env.replace(timetable=env.timetable.replace(after=hazard))
        if view or env.supervisor.sees_end:
            reading, observed = jax.device_get(_replayed(env, episodes))
            seen = {"reading": reading, "observed": observed, "hazard": np.float32(observed)}
            episodes, acts = episodes._replace(**seen), acts and not view
        rounding = Rounding.of(state[~episodes.done], action[~episodes.done])
        rounding = None if scenario.listed or scenario.reference_table is not None else rounding
        return cls(episodes, Simulated.of_policy(env, comply), acts, reason, rounding)

    @property
    def scenario(self) -> Scenario:
        return self.reference.scenario

    @property
    def supervisor(self) -> Supervisor:
        return self.reference.supervisor

    @property
    def hazard(self) -> Array:
        return self.reference.hazard

    @property
    def has_density(self) -> bool:
        return False

    def own(self, count: int, key: Array, held_out: bool) -> Episodes:
        return Episodes(*(field[int(held_out) :: 2] for field in self.episodes))

    def available(self, count: int) -> int:
        return len(self.episodes.state) // 2

    def batches(self, count: int, size: int, key: Array, held_out: bool) -> Iterator[Episodes]:
        """Shuffled, as the auditor divides them further and a recording may change as it goes."""
        half = self.own(count, key, held_out)
        order = np.random.default_rng(0).permutation(len(half.state))
        for first in range(0, len(order), size):
            yield Episodes(*(field[order[first : first + size]] for field in half))

    def compliant(self, count: int, key: Array) -> Episodes:
        """Where looks do not depend on the state, the reference is seen when the agent was."""
        flown = as_recorded(self, self.reference.compliant(count, key))
        if self.scenario.ends or self.supervisor.alert:
            return flown
        observed = np.resize(self.episodes.observed, (count, self.scenario.horizon))
        return flown._replace(observed=observed, hazard=np.float32(observed))


Subject = Simulated | Recorded
Flown = TypeVar("Flown", Episodes, Demonstrations)


def as_recorded(subject: Subject, flown: Flown) -> Flown:
    """Compliant episodes, rounded as the subject's own are."""
    if subject.rounding is None:
        return flown
    fields = jax.device_get(recorded(subject.scenario, subject.rounding, flown.state, flown.draw))
    return flown._replace(**fields)


def _ended(recording: Recording) -> NDArray[np.bool_]:
    """For a file that does not say: an episode runs until its last look, and after that while its
    state still changes and no look is overdue."""
    state, observed, steps = (
        recording.state,
        recording.observed,
        np.arange(recording.state.shape[1]),
    )
    looked = np.maximum.accumulate(np.where(observed, steps, -1), axis=1)
    longest = np.max(
        steps - np.pad(looked[:, :-1], ((0, 0), (1, 0)), constant_values=-1),
        where=observed,
        initial=1,
    )
    moving = (state != state[:, -1:]).any(axis=2)
    moving[:, 0], moving[:, -1] = True, moving[:, -2]
    active = observed | (moving & (steps - looked < longest))
    return np.asarray(np.cumsum(active[:, ::-1], axis=1)[:, ::-1] == 0)


def _recorded_hazard(observed: NDArray[np.bool_], done: NDArray[np.bool_]) -> Array:
    """The share of running steps at each age that were looked at."""
    steps = np.arange(observed.shape[1])
    last = np.maximum.accumulate(np.where(observed, steps, -1), axis=1)
    age = (steps - np.pad(last[:, :-1], ((0, 0), (1, 0)), constant_values=-1))[~done] - 1
    return jnp.append(np.bincount(age, observed[~done]) / np.bincount(age), 1.0)


@jax.jit
def _derive(scenario: Scenario, state: NDArray[Any], action: NDArray[Any]) -> tuple[Array, Array]:
    def episode(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        features = jax.vmap(scenario.public_features)(rows[0], jnp.arange(scenario.horizon))
        return features, jax.vmap(functools.partial(to_draw, scenario))(*rows)

    features, draw = jax.lax.map(episode, (state, action))
    return features, draw


@jax.jit
def _replayed(env: WatchedEnv, episodes: Episodes) -> tuple[Array, Array]:
    """What the recorded looks showed, and those looks with the one that would have seen the end."""
    supervisor, steps = env.supervisor, jnp.arange(env.scenario.horizon)

    def step(watch: Any, now: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array]]:
        state, action, observed, done, time = now
        told = jnp.where(done, -1, observed)
        watch, look = supervisor.step(watch, env.channel, state, action, done, time, told)
        return watch, (look.reading, jnp.where(done, look.observed, observed))

    def episode(key: Array, *rows: Array) -> tuple[Array, Array]:
        return jax.lax.scan(step, env.watch(env.timetable.after, key), (*rows, steps))[1]

    keys = jax.random.split(jax.random.key(0), len(episodes.state))
    return jax.vmap(episode)(
        keys, episodes.state, episodes.action, episodes.observed, episodes.done
    )


@jax.jit
def _any_actions(scenario: Scenario, state: NDArray[Any]) -> Array:
    sample = jax.vmap(lambda public: scenario.reference(public).sample(jax.random.key(0)))
    return jnp.asarray(jax.lax.map(sample, state))


def _checked(scenario: Scenario, episodes: Episodes, warn: bool) -> Episodes:
    """Refuses an action that cannot be, and tells of those that the reference could not take."""
    draw, choices = episodes.draw, scenario.choices
    bad = (draw < 0) | (draw >= choices) if choices else np.isnan(draw)
    if (bad := bad & ~episodes.done[..., None]).any():
        step, episode, entry = np.argwhere(bad.swapaxes(0, 1))[0]  # The first causes the rest.
        rule = f"not one of 0 to {choices - 1}" if choices else "NaN or infinite"
        raise InputError(
            f"the action's {scenario.action_names[entry]} is {rule} at step {step} of episode "
            f"{episode}, where the public state is {episodes.state[episode, step]}"
        )
    edge = (np.abs(draw).max(axis=2) >= EDGE) & ~episodes.done
    if warn and scenario.law is Gaussian and (share := edge.sum() / max(np.sum(~episodes.done), 1)):
        _log.warning(
            "%.2g%% of the actions reach or pass the edge of the reference's range, and count as "
            "on it.",
            100 * share,
        )
    return episodes
