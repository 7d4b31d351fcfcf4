"""Turns settings into the world and the agent that the compiled loop runs."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.agents import kl_sac, tabular
from tomrl.agents.base import Actor, Agent
from tomrl.agents.cloning import Cloning
from tomrl.agents.dual import Dual
from tomrl.agents.gail import Gail
from tomrl.agents.path_kl import PathKl
from tomrl.agents.rules import Ruled
from tomrl.monitoring.belief import Belief, FilterBelief, Timetable
from tomrl.monitoring.hazard import HazardBelief
from tomrl.monitoring.laws import GapLaw
from tomrl.monitoring.lstm import LstmBelief
from tomrl.monitoring.renewal import Channel
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.chart import make_chart
from tomrl.scenarios.finite import Finite
from tomrl.scenarios.lake import Lake
from tomrl.scenarios.room import Room
from tomrl.scenarios.varied import Varied
from tomrl.settings import Audit, Settings, Tokens
from tomrl.training.world import World

_AGES = 32


def hazard_table(law: GapLaw, longest: int = 0) -> Array:
    """h(k), padded so that most laws share one shape and so one compiled program."""
    size = _AGES * math.ceil(max(law.longest, longest) / _AGES)
    return jnp.asarray(law.hazard(size).astype(np.float32))


def make_channel(tokens: Tokens) -> Channel:
    return Channel.create(tokens.delay, tokens.hit_rate, tokens.false_rate, tokens.delay_spread)


def vary(scenario: Scenario, audit: Audit) -> Scenario:
    """The scenario's vehicle, varied as `audit` says."""
    vehicle = scenario.vehicle if isinstance(scenario, Varied) else scenario
    if not (audit.varies and isinstance(vehicle, Lake | Room)):
        return vehicle
    shares = map(_traced, (audit.randomise, audit.mismatch, audit.sensor_noise))
    return Varied(vehicle, jnp.asarray(np.array(audit.flow, np.float32)), *shares)


def make_world(settings: Settings, scenario: Scenario, *laws: GapLaw) -> World:
    """The first of `laws` gives way to the last at the start of an episode."""
    longest = max(law.longest for law in laws)
    before, after = (hazard_table(law, longest) for law in (laws[0], laws[-1]))
    change_at = int(settings.change_at * settings.updates) // scenario.horizon * scenario.horizon
    timetable, channel = Timetable(before, after, jnp.int32(change_at)), make_channel(settings)
    # A learned belief is told the channel and nothing of the laws.
    beliefs: dict[str, Belief] = {
        "filter": FilterBelief(timetable, channel, settings.lookahead),
        "hazard": HazardBelief(channel, settings.max_gap, settings.lookahead),
        "lstm": LstmBelief(channel, settings.lookahead),
    }
    return World(scenario, timetable, channel, beliefs[settings.belief])


def make_agent(settings: Settings, scenario: Scenario, *laws: GapLaw) -> Agent:
    values, horizon = dataclasses.asdict(settings), scenario.horizon
    if isinstance(scenario, Finite):
        return tabular.Tabular(
            knobs={name: _traced(values[name]) for name in tabular.KNOBS},
            dual=_make_dual(settings, scenario),
            log_reference=scenario.log_reference.T,
            envs=settings.envs,
            ages=settings.ages(max(law.longest for law in laws), horizon),
        )
    if settings.method == "path-kl":
        return PathKl(make_chart(vary(scenario, Audit())), _traced(settings.path_success))
    knobs = {name: _traced(values[name]) for name in kl_sac.KNOBS}
    if settings.method == "behavior-cloning":
        return Cloning(
            knobs, scenario, settings.batch_size, settings.width, settings.reference_episodes
        )
    return (Gail if settings.method == "gail" else kl_sac.KlSac)(
        knobs=knobs,
        dual=_make_dual(settings, scenario),
        look_rate=_traced(1 / laws[-1].mean),
        envs=settings.envs,
        batch_size=settings.batch_size,
        width=settings.width,
        classifier_width=settings.classifier_width,
        replay_steps=max(settings.replay_size // settings.envs, 2 * horizon),
        sighting_steps=settings.classifier_episodes * horizon,
        reference_episodes=settings.reference_episodes,
    )


def rule(agent: Actor, audit: Audit) -> Actor:
    """The agent under the blend and the switch that `audit` asks for."""
    return Ruled(agent, _traced(audit.blend), _traced(audit.switch)) if audit.ruled else agent


def _make_dual(settings: Settings, scenario: Scenario) -> Dual:
    return Dual(
        target=_traced(settings.budget * settings.budget_aim),
        rate=_traced(settings.multiplier_rate),
        initial=_traced(settings.multiplier),
        cap=_traced(settings.multiplier_cap),
        discount=scenario.discount,
        horizon=scenario.horizon,
        per_look=settings.budget_kind == "per_look",
        additive=settings.dual == "additive",
    )


def _traced(value: float) -> Array:
    kinds: dict[type, type] = {bool: np.bool_, int: np.int32, float: np.float32}
    return jnp.asarray(kinds[type(value)](value))
