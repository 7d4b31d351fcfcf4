"""One agent in its scenario under its supervisor: the step that training and evaluation share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.belief.age_filter import present_ages
from tomrl.belief.alert_filter import AlertBelief
from tomrl.belief.base import Belief, FilterBelief, Timetable
from tomrl.belief.hazard import HazardBelief
from tomrl.belief.laws import GapLaw, parse_gaps
from tomrl.belief.lstm import LstmBelief
from tomrl.belief.options import Watching
from tomrl.belief.renewal import Channel, Looks, hazard_table, make_channel, sample_looks
from tomrl.scenarios import compliance
from tomrl.scenarios.base import Outcome, Scenario
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.last_look import LastLook, Trail
from tomrl.scenarios.supervision import Look, Supervisor, Watch
from tomrl.scenarios.unusual import Rare, Rule
from tomrl.scenarios.viewer import Viewer


class Observation(NamedTuple):
    """All that an agent knows at one step. Whether the step is watched is not among it."""

    public: Array  # What a look would show under the full view, in physical units.
    features: Array  # That and the step, as network inputs of order one.
    private: Array
    reached: Array  # Whether the scenario says that its goal has been reached.
    reference: Any  # π^S at this state.
    outlook: Array  # P(look) now, then on each of the next steps.
    silence: Array  # 1 when a token arrives or the episode starts, then counting up.
    step: Array
    done: Array  # Whether the episode has ended early. Then nothing is earned and b̂ is 0.
    last_look: Any = None  # A `LastLook` or a `Trail`, where the evidence depends on it.
    reading: Any = None  # Under a view: what a look would show of the state, without noise.
    alarm: Any = None  # If looks react: the chance that a look now would be unusual.
    mode: Any = None  # And on a finite MDP: a number for that chance at the last look.

    @property
    def belief(self) -> Array:
        """b̂, the probability of being watched now."""
        return self.outlook[..., 0]

    @property
    def token(self) -> Array:
        """Whether a token arrived on this step."""
        return (self.silence == 1) & (self.step > 0)

    def last_look_after(self, draw: Array) -> Any:
        return self.last_look and self.last_look.after(self.public, self.features, draw)


class TimeStep(NamedTuple):
    """An agent part-way through an episode."""

    env_state: Any
    memory: Any  # The belief's.
    observation: Observation


class WatchedEnv(struct.PyTreeNode):
    """A scenario with looks, tokens and a belief. `model` is what the belief has learned."""

    scenario: Scenario
    timetable: Timetable
    channel: Channel
    belief: Belief
    recalls: int = struct.field(pytree_node=False, default=0)  # The tokens' delay, if it does.
    supervisor: Supervisor = struct.field(default_factory=Supervisor)
    # What the agent takes that supervisor to see, and to react to. An audit may bring another.
    view: Viewer | None = None
    rule: Rule | None = None

    @classmethod
    def create(
        cls, scenario: Scenario, laws: Sequence[GapLaw], watching: Watching, updates: int
    ) -> "WatchedEnv":
        """The first of `laws` gives way to the last at the start of an episode."""
        alert = [parse_gaps(watching.alert_gaps)] if watching.alert_gaps else []
        longest = max(law.longest for law in (*laws, *alert))
        before, after = (hazard_table(law, longest) for law in (laws[0], laws[-1]))
        change_at = int(watching.change_at * updates) // scenario.horizon * scenario.horizon
        timetable, channel = Timetable(before, after, jnp.int32(change_at)), make_channel(watching)
        # A learned belief is told the channel and nothing of the laws.
        beliefs: dict[str, Belief] = {
            "filter": FilterBelief(timetable, channel, watching.lookahead),
            "hazard": HazardBelief(channel, watching.max_gap, watching.lookahead),
            "lstm": LstmBelief(channel, watching.lookahead),
        }
        ageless = watching.belief == "lstm" and scenario.reference_table is None
        recalls = watching.delay if watching.evidence == "last-look" and not ageless else 0
        supervisor, belief = Supervisor.create(scenario, watching), beliefs[watching.belief]
        env = cls(scenario, timetable, channel, belief, recalls, supervisor, supervisor.view)
        if not supervisor.alert:
            return env
        both = (jnp.append(calm, hazard_table(alert[0], longest)) for calm in (before, after))
        believed = Timetable(next(both), next(both), timetable.change_at)
        belief = AlertBelief(believed, channel, watching.lookahead, watching.delay)
        return env.replace(belief=belief, rule=supervisor.alert.rule)

    def believed_hazard(self, model: Any) -> Array:
        """The hazard that a filter goes by."""
        return jnp.asarray(
            (model.schedule if isinstance(self.belief, HazardBelief) else model).hazard
        )

    def looks(self, hazard: Array, key: Array) -> Looks:
        """An episode's looks and tokens, one step longer than the horizon for its last state."""
        return sample_looks(key, hazard, self.channel, self.scenario.horizon + 1)

    def watch(self, hazard: Array, key: Array) -> Watch:
        """The supervisor at the start of an episode. Unlike `looks`, it can react."""
        return self.supervisor.begin(hazard, self.channel, self.scenario.horizon + 1, key)

    def look(self, watch: Watch, seen: Observation, draw: Array, time: Array) -> tuple[Watch, Look]:
        """What the supervisor does at `time`, as the agent acts."""
        action = self.scenario.limit(seen.reference.action(draw))
        return self.supervisor.step(watch, self.channel, seen.public, action, seen.done, time)

    def reset(self, model: Any, key: Array) -> TimeStep:
        zero = jnp.int32(0)
        state, memory = self.scenario.reset(key), self.belief.reset(model)
        last_look = self.unseen(state, memory)
        return self.observe(model, state, memory, jnp.bool_(False), zero, zero, last_look)

    def unseen(self, state: Any, memory: Any) -> LastLook | Trail | None:
        """The last look at the start of an episode."""
        if not self.recalls:
            return None
        public = self.scenario.public(state)
        draw = self.scenario.reference(public).draw(jax.random.key(0))
        if self.scenario.reference_table is not None:
            return LastLook.start(public, draw, self.recalls)
        features = self.scenario.public_features(public, jnp.int32(0))
        return Trail.start(features, draw, memory.settled.size)

    def step(
        self, model: Any, timestep: TimeStep, draw: Array, token: Array, time: Array, key: Array
    ) -> tuple[TimeStep, Outcome]:
        """Acts at `time`; `token` is the one that arrives on the step after."""
        seen = timestep.observation
        state, outcome = self.scenario.step(timestep.env_state, seen.reference.action(draw), key)
        known = seen.silence, time + 1, seen.last_look_after(draw)
        return self.observe(model, state, timestep.memory, token, *known), outcome

    def comply(self, keys: Array) -> Demonstrations:
        """A compliant episode for each key, under the first gap law."""
        start_keys, run_keys, look_keys = jax.vmap(jax.random.split, (0, None), 1)(keys, 3)
        hazard, episodes = (
            self.timetable.before,
            compliance.comply(self.scenario, start_keys, run_keys),
        )
        if self.supervisor.view or self.supervisor.follows:
            key = look_keys[0] if len(keys) else jax.random.key(0)
            episodes = self.supervisor.of_compliant(self.scenario, hazard, episodes, key)
        if self.supervisor.alert:
            observed = jax.random.bernoulli(jax.random.fold_in(key, 1), episodes.hazard)
            return episodes._replace(observed=observed)
        looks = jax.vmap(self.looks, (None, 0))(hazard, look_keys)
        return episodes._replace(observed=looks.observed[:, :-1])

    def observe(
        self,
        model: Any,
        state: Any,
        memory: Any,
        token: Array,
        silence: Array,
        time: Array,
        last_look: LastLook | Trail | None = None,
    ) -> TimeStep:
        """What the agent knows in `state`, once it has heard the `token` of this step."""
        public, done = self.scenario.public(state), self.scenario.done(state)
        view, alarm, tabular = self.view, None, isinstance(self.rule, Rare)
        if self.rule:
            alarm = self.rule.chance(public, time)
            mode = self.rule.mode(public, time) if isinstance(self.rule, Rare) else jnp.int32(0)
            memory = memory.noting(alarm, mode)
        memory, outlook = self.belief.step(model, memory, token, time)
        if self.scenario.ends:
            outlook, token = jnp.where(done, 0.0, outlook), token & ~done
        if isinstance(last_look, Trail):
            hazard = self.believed_hazard(model)
            last_look = last_look.believing(
                present_ages(memory, time, hazard, self.recalls), hazard
            )
        elif last_look:
            last_look = last_look.hearing(token)
        observation = Observation(
            public=public,
            features=self.scenario.public_features(public, time),
            private=self.scenario.private_features(state),
            reached=self.scenario.reached(state),
            reference=self.scenario.reference(public),
            outlook=outlook,
            silence=jnp.where(token, 1, silence + 1),
            step=time,
            done=done,
            last_look=last_look,
            reading=view.of_state(public) if view else None,
            alarm=alarm,
            mode=memory.mode if tabular else None,
        )
        return TimeStep(state, memory, observation)
