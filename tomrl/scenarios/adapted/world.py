"""How a robot's world differs from its simulator, and how well that is known, in plain arrays.

The simulator's P parameters are moved. A residual, which is a weighted sum of F terms, is added to
each of the D entries of the next public state. There may be more noise, and another start.
"""

from typing import Any, NamedTuple

import numpy as np

EDGES = (-2.0, -1.0, 0.0, 1.0, 2.0)  # Where the smooth steps of the basis lie, in deviations.
_FARTHEST = 30.0  # Deviations. A straight term stops growing there, so that no state overflows.


class World(NamedTuple):
    """A parameter's shift is in units of its `spread`, as `Parameter.at` takes it."""

    shift: Any  # [P]
    shift_root: Any  # [P, P]: a square root of its covariance.
    centre: Any  # Of the residual's inputs, which are the public state and the action.
    scale: Any
    terms: Any  # [F, 2]: each term is the product of these two entries of the `basis`.
    weights: Any  # [D, F]
    weight_roots: Any  # [D, F, F]: for each entry, a square root of its weights' covariance.
    disturbance: Any  # [D]: the deviation of noise that a step adds to the simulator's own.
    sensor: Any  # [D]: the deviation of noise in what is measured.
    start: Any  # [D]: what is added to an episode's first public state.
    slack: Any  # The log likelihood that a step is expected to lose by the fit's own error.

    @classmethod
    def known(cls, shift: Any, size: int) -> "World":
        """One without doubt or residual, for a public state of that `size`."""
        count, none, zeros = len(shift), np.zeros(0), np.zeros(size)
        parameters = np.array(shift, float), np.zeros((count, count))
        residual = none, none, np.zeros((0, 2), int), np.zeros((size, 0)), np.zeros((size, 0, 0))
        return cls(*parameters, *residual, zeros, zeros, zeros, np.zeros(()))


def basis(white: Any, xp: Any = np) -> Any:
    """1, then each standardised input, then for each of the `EDGES` a smooth step in each input."""
    steps = [xp.tanh(white - edge) for edge in EDGES]
    one = xp.ones((*white.shape[:-1], 1), white.dtype)
    return xp.concatenate([one, xp.clip(white, -_FARTHEST, _FARTHEST), *steps], axis=-1)


def term_values(world: World, inputs: Any, xp: Any = np) -> Any:
    """`[..., F]`, for `inputs[..., ·]`. `xp` is NumPy or JAX's."""
    values = basis((inputs - world.centre) / world.scale, xp)
    return values[..., world.terms[:, 0]] * values[..., world.terms[:, 1]]
