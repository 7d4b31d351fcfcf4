"""Fits a `World` to a robot's steps, and judges it on steps that it was not fitted to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomrl.adaptation import parameters, residual
from tomrl.adaptation.prediction import Floats, Predicted, Predictor, starts
from tomrl.errors import InputError
from tomrl.scenarios.adapted.dynamics import Adapted
from tomrl.scenarios.adapted.world import World, term_values
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.step_log import Steps, chosen
from tomrl.scenarios.vehicles.vehicle import Varied

LEAST_STEPS, MOST_STEPS = 32, 20_000
_FOLDS = 4
_FLOOR = 0.05  # Errors below this share of an entry's usual move count as noise.
_WILD = 6.0  # A step that is off by so many times the usual error is a glitch or a collision.
_SURE, _CLEAR = 2.5, 4.0  # Standard errors: for one finding, and for each of many.
_MOST_NATS = 5.0  # That one step can count for or against a model.
_SLACK = 3.0  # Times what a fit is expected to lose by its own error.


class TooFewStepsError(InputError):
    """More steps would mend it."""


class Fit(NamedTuple):
    world: World
    changed: bool  # Whether it predicts held-out steps clearly better than the earlier world.
    steps: int  # On which it rests.
    left_out: int  # Collisions and glitches.
    # The root mean square of each entry's error:
    before: Floats  # in the earlier world,
    after: Floats  # in this one, on held-out steps,
    noise: Floats  # and from the simulator's own noise alone.
    residual: Floats  # The root mean square of what the residual adds.


def world_of(scenario: Scenario) -> tuple[Scenario, World]:
    """Its nominal form, and the world in which it is on average."""
    size = len(scenario.state_names)
    if isinstance(scenario, Adapted):
        return scenario.nominal, World(*jax.device_get(scenario.world))
    if isinstance(scenario, Varied):
        vehicle, values = scenario.nominal, np.append(scenario.factors, scenario.flow)
        shift = [each.shift_to(x) for each, x in zip(vehicle.parameters, values, strict=True)]
        sensor = np.asarray(scenario.sensor_noise * vehicle.sensor_errors)
        return vehicle, World.known(shift, size)._replace(sensor=sensor)
    return scenario, World.known(np.zeros(len(scenario.parameters)), size)


def fit(scenario: Scenario, steps: Steps) -> Fit:
    """`scenario` is in the earlier world. Of a long log, the latest episodes are used."""
    (nominal, earlier), names = world_of(scenario), scenario.state_names
    steps = chosen(steps, np.cumsum(steps.logged.sum(axis=1)[::-1])[::-1] <= MOST_STEPS)
    _require_steps(int(np.sum(steps.logged[:, :-1] & steps.logged[:, 1:])))
    predictor = Predictor(nominal, steps)
    inputs, following = predictor.inputs, predictor.following
    usual = _tame(predictor.moves, np.ones(len(inputs), bool), np.zeros(len(names)))
    floor = _FLOOR * _size(predictor.moves[usual]) + 1e-6 * (_size(following) + 1e-6)
    old, fitted = predictor(earlier.shift), parameters.fit(predictor, earlier.shift, floor)
    rows = _tame(fitted.predicted.errors, fitted.predicted.free & old.free, floor)
    _require_steps(int(rows.sum()))

    whole = (following == np.round(following)).all(axis=0)  # No real number can be added to these.
    errors, noise = fitted.predicted.errors[rows], fitted.predicted.noise[rows]
    world = World.known(fitted.shift, len(names))
    world = world._replace(shift_root=np.linalg.cholesky(fitted.covariance))
    least = np.where(whole, np.inf, floor)
    plain, after = _held_out(world, fitted.predicted, rows, inputs, floor, least)
    if np.sum(np.log((_size(after) ** 2 + floor**2) / (_size(plain) ** 2 + floor**2))) < 0:
        world = residual.fit(world, inputs[rows], errors, least)
    else:
        after = plain
    blind = np.minimum(_size(predictor.moves[rows]), following[rows].std(axis=0))
    _require_explained(names, blind, errors.std(axis=0), _size(after), _size(noise**0.5) + floor)

    continued = (predictor.continued & np.roll(rows, -1))[rows]
    corrections = _residual(world, inputs[rows])
    added = _added_noise(errors - corrections, noise, continued, floor)
    if whole.all() and added.any():
        raise InputError(
            "the steps do not follow the simulator, and its state is made of whole numbers, which "
            "no residual can correct. Change the task, or give it parameters that can be fitted"
        )
    count = len(fitted.shift) + np.count_nonzero(world.weights) + np.count_nonzero(added)
    world = world._replace(disturbance=added[0] * ~whole, sensor=added[1] * ~whole)
    simulated = np.asarray(starts(nominal, fitted.shift.astype(np.float32)), np.float64)
    start = _start(simulated, steps, floor) * ~whole
    world = world._replace(start=start, slack=np.array(count / (2 * len(errors))))
    before = old.errors[rows] - _residual(earlier, inputs[rows])
    gains = _log_likelihood(world, after, noise, floor)
    gains = np.clip(gains - _log_likelihood(earlier, before, noise, floor), -_MOST_NATS, _MOST_NATS)
    changed = bool(_exceeds(gains, _SLACK * earlier.slack))
    sizes = _size(before), _size(after), _size(noise**0.5), _size(corrections)
    return Fit(world, changed, len(errors), int(np.sum(~rows)), *sizes)


def _require_steps(count: int) -> None:
    if count < LEAST_STEPS:
        raise TooFewStepsError(
            f"too few steps: the logs have {count} that are followed by the next one and free of "
            f"collisions, and a fit needs at least {LEAST_STEPS}"
        )


def _require_explained(
    names: Sequence[str], blind: Floats, simulated: Floats, fitted: Floats, noise: Floats
) -> None:
    """Each is an entry's error. A `blind` guess is its last value or its mean, whichever is better.

    A residual could explain the steps of any other linear system, so the simulator must itself do
    no harm.
    """

    def most(lost: NDArray[np.bool_]) -> bool:
        return bool(2 * np.sum(lost & (blind > 0)) > np.sum(blind > 0))

    if most(noise > 1.5 * blind):
        raise InputError(
            "the task cannot be set to a logged state, as its steps do not start from what public "
            "shows. Give the Task a function place(state, public)"
        )
    lost = (simulated > 2 * noise) & (simulated > 1.5 * blind)
    lost |= (fitted > 2 * noise) & (fitted > 0.8 * blind)
    if most(lost) or not blind.any():
        listing = ", ".join(name for name, each in zip(names, lost, strict=True) if each)
        raise InputError(
            f"the fit explains nothing: the simulator predicts {listing or 'the state':.200} no "
            "better than a guess that ignores it. Are the logs of this robot, in the scenario's "
            "units, and with the action that was taken in each row's state?"
        )


def _size(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(rows**2, axis=0)))


def _exceeds(rows: Floats, level: Any) -> NDArray[np.bool_]:
    """Whether their mean is surely above the `level`."""
    return np.asarray(rows.mean(axis=0) > level + _SURE * rows.std(axis=0) / np.sqrt(len(rows)))


def _tame(errors: Floats, rows: NDArray[np.bool_], floor: Floats) -> NDArray[np.bool_]:
    for _ in range(3 * rows.any()):
        rows = rows & (np.abs(errors) <= _WILD * (_size(errors[rows]) + floor)).all(axis=1)
    return rows


def _residual(world: World, inputs: Floats) -> Floats:
    values = term_values(world, inputs) if len(world.terms) else inputs[:, :0]
    return np.asarray(values @ world.weights.T)


def _held_out(
    world: World,
    predicted: Predicted,
    rows: NDArray[np.bool_],
    inputs: Floats,
    floor: Floats,
    least: Floats,
) -> tuple[Floats, Floats]:
    """The errors of these `rows`, without and with a residual. Each stretch of the log is predicted
    by a fit to the others."""
    plain, corrected = np.zeros((2, *predicted.errors.shape))
    for held in np.array_split(np.flatnonzero(rows), _FOLDS):
        rest = rows & ~np.isin(np.arange(len(rows)), held)
        move = parameters.improvement(predicted, rest, world.shift, floor)[0]
        errors = predicted.errors + predicted.slopes @ move
        own = residual.fit(world, inputs[rest], errors[rest], least)
        plain[held], corrected[held] = errors[held], errors[held] - _residual(own, inputs[held])
    return plain[rows], corrected[rows]


def _added_noise(
    errors: Floats, noise: Floats, continued: NDArray[np.bool_], floor: Floats
) -> Floats:
    """The deviations of a `World`'s disturbance and sensor noise.

    An error of measurement enters two steps in a row, with opposite signs. A disturbance stays.
    """
    surplus = errors**2 - noise
    excess = _exceeds(surplus, floor**2) * surplus.mean(axis=0)
    undone = -errors * np.roll(errors, -1, axis=0) * continued[:, None]
    sensor = np.minimum(_exceeds(undone, 0.0) * undone.mean(axis=0), excess / 2)
    return np.sqrt(np.abs([excess - 2 * sensor, sensor]))


def _start(simulated: Floats, steps: Steps, floor: Floats) -> Floats:
    """How far the logged episodes start from the `simulated` ones, where that is clear."""
    if not len(logged := steps.state[steps.logged[:, 0], 0]):
        return 0 * floor
    apart, spread = logged.mean(axis=0) - simulated.mean(axis=0), simulated.std(axis=0)
    doubt = np.maximum(spread, logged.std(axis=0)) / np.sqrt(len(logged))
    return np.asarray(apart * (np.abs(apart) > _CLEAR * doubt + floor))


def _log_likelihood(world: World, errors: Floats, noise: Floats, floor: Floats) -> Floats:
    variance = noise.mean(axis=0) + world.disturbance**2 + 2 * world.sensor**2 + floor**2
    return np.asarray(-np.sum(errors**2 / variance + np.log(variance), axis=1) / 2)
