"""The built-in linear tasks: four named ones, and more from a seed.

All are mechanical. A state lists the positions of some bodies and then their speeds, and an action
is a force that is held for one step.
"""

import dataclasses
import math
import random
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tomrl.scenarios.linear.definition import LinearTask, Matrix, regulator

_DECIMALS = 6  # Of a computed matrix, so that no machine's last digits enter a task.


def _mechanism(
    stiffness: Matrix,
    drag: Any,
    forces: Matrix,
    seconds: float,
    noise: tuple[float, float],
    weights: Sequence[float],
    effort: float,
    std: float = 0.3,
    horizon: int = 48,
    **rest: Any,
) -> LinearTask:
    """Positions q with q″ = -stiffness q - drag q′ + forces a, sampled every so many `seconds`.

    `noise` is the deviation a step of each position and of each speed. The reward is for holding
    `weights` · q at 1, where the weights have length 1.
    """
    from scipy.linalg import expm

    bodies, actions = forces.shape
    size, eye = 2 * bodies, np.eye(bodies)
    rates = np.zeros((size + actions, size + actions))
    rates[:bodies, bodies:size] = eye
    rates[bodies:size] = np.hstack([-stiffness, -drag * eye, forces])
    A, B = np.hsplit(expm(seconds * rates)[:size].round(_DECIMALS), [size])
    direction = np.pad(np.array(weights, np.float64), (0, size - len(weights)))
    return LinearTask(
        A=A,
        B=B,
        K=regulator(A, B).round(_DECIMALS),
        W=np.diag(np.repeat(noise, bodies) ** 2),
        Q=np.outer(direction, direction),
        R=effort,
        goal=direction,
        std=std,
        horizon=horizon,
        **rest,
    )


def _springs(links: Sequence[float]) -> Matrix:
    """The stiffness of bodies in a row. The first and last of the `links` end at a wall."""
    between = np.diag(links[1:-1], 1)
    return np.asarray(np.diag(np.add(links[:-1], links[1:])) - between - between.T)


def _puck(gaps: str) -> LinearTask:
    body = np.zeros((2, 2)), 0.2, np.eye(2), 0.25, (0.01, 0.03)
    return _mechanism(*body, (0.8, 0.6), 0.05, gaps=gaps, limit=8)


def _pole() -> LinearTask:
    body = np.diag([0, -9.8]), 0.0, np.array([[1.0], [-1.0]]), 0.1, (0.002, 0.01)
    return _mechanism(*body, (1,), 0.01, gaps="32,32", budget=0.2, horizon=96, limit=20)


def _chain() -> LinearTask:
    body = _springs([1.0] * 7), 0.2, np.eye(6)[:, [0, 2, 5]], 0.25, (0.01, 0.03)
    return _mechanism(*body, (0, 0, 1), 0.02, gaps="12,12", limit=12)


NAMED: dict[str, Callable[[], LinearTask]] = {
    "linear-puck": lambda: _puck("10,16"),
    "linear-puck-clock": lambda: _puck("12,12"),
    "linear-pole": _pole,
    "linear-chain": _chain,
}


def find(name: str) -> LinearTask | None:
    """The task called `linear-pole` or `linear-7`, if there is one."""
    if numbered := re.fullmatch(r"linear-(\d{1,9})", name, re.ASCII):
        return generate(int(numbered[1]))
    return NAMED[name]() if name in NAMED else None


def generate(seed: int) -> LinearTask:
    """A row of 1 + seed mod 12 masses on springs, so any 12 seeds in a row have every size.

    It topples without control if seed mod 5 is 1 or 3. Its gaps are random if seed mod 7 is 2 or 5.
    """
    draw = random.Random(seed).random  # The one method that Python keeps the same for ever.

    def between(low: float, high: float) -> float:
        return round(low + (high - low) * draw(), 2)

    bodies = 1 + seed % 12
    masses = np.array([between(0.7, 1.4) for _ in range(bodies)])
    links = [between(0.0, 0.5), *(between(0.5, 1.5) for _ in range(bodies - 1)), between(0.0, 0.5)]
    stiffness = _springs(links) / masses[:, None]
    if seed % 5 in (1, 3):  # Each mass stands on a pole, and the softest mode falls at this rate.
        softest = np.linalg.eigvals(stiffness).real.min()
        stiffness -= round(softest + between(0.4, 0.9) ** 2, 2) * np.eye(bodies)
    driven = [0]  # A force on the end of a row reaches every mode.
    while (following := driven[-1] + 1 + int(3 * draw())) < bodies:
        driven.append(following)
    forces = np.eye(bodies)[:, driven] / masses[:, None]
    weights, rewarded = [0.0] * bodies, driven[int(len(driven) * draw())]
    shares = ((1.0, 0.0), (0.96, 0.28), (0.8, 0.6))[int(3 * draw()) * (bodies > 1)]
    weights[rewarded - 1 if rewarded else 1 % bodies], weights[rewarded] = shares[::-1]
    gap, spread = 11 + int(5 * draw()), (1 + int(2 * draw())) * (seed % 7 in (2, 5))
    noise, effort = (between(0.01, 0.02), between(0.02, 0.04)), between(0.01, 0.05)
    task = _mechanism(
        *(stiffness, between(0.1, 0.3), forces, 0.25, noise, weights, effort),
        std=between(0.2, 0.4),
        gaps=f"{gap - spread},{gap + spread}",
        budget=(0.05, 0.1, 0.2, 0.3)[int(4 * draw())],
    )
    distance = round(between(5.0, 8.0) * math.sqrt(task.goal @ task.steady @ task.goal), 2)
    limit = math.ceil(3 * distance / math.sqrt(effort))
    return dataclasses.replace(task, goal=distance * task.goal, limit=limit)
