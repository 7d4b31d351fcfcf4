"""An LSTM for sharp laws, which one log is too little data to learn from smooth clocks.

It attends to the latest tokens. A learned table gives the odds of a look at each number of ticks
after a token, and the LSTM weighs which of them was the last that told of a look.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.belief.lstm import Core, Learned, LstmBelief, LstmState

_TOKENS = 4
_PACE = 2.0  # An entry of a table is seldom trained, so it moves this much faster than a weight.


def _table(module: nn.Module, name: str, size: int, ticks: Array) -> Array:
    entries = module.param(name, nn.initializers.zeros, (size,))
    return _PACE * entries[ticks.astype(int).clip(0, size - 1)]


class _Core(nn.Module):
    """Also hears how fitting a token's distance from each earlier one is."""

    size: int

    @nn.compact
    def __call__(self, carry: LstmState, token: Array, first: Array) -> LstmState:
        fitting = token[..., None] * _table(self, "gap", self.size, carry.ticks)
        return Core()(carry, token, first, fitting)


class _Head(nn.Module):
    size: int

    @nn.compact
    def __call__(self, carry: LstmState) -> Array:
        hidden = nn.relu(nn.Dense(32)(carry.hidden))
        scores = nn.Dense(_TOKENS, kernel_init=nn.initializers.zeros)(hidden) - jnp.arange(_TOKENS)
        weights = nn.log_softmax(scores + _table(self, "survival", self.size, carry.ticks))
        logits = _table(self, "odds", self.size, carry.ticks) - 2.5
        look, none = (jax.nn.logsumexp(weights + nn.log_sigmoid(s * logits), -1) for s in (1, -1))
        return (look - none)[..., None]


class AttendingBelief(LstmBelief):
    """Its outlook is b̂ alone."""

    max_gap: int = struct.field(pytree_node=False)

    def reset(self, model: Learned | None) -> LstmState:
        return (
            super()
            .reset(model)
            ._replace(ticks=self.max_gap * jnp.sign(jnp.arange(_TOKENS, dtype=float)))
        )

    def _core(self) -> Any:
        return _Core(self.max_gap)

    def _head(self) -> Any:
        return _Head(self.max_gap)
