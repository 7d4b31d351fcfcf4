"""An LSTM for sharp laws, which one log is too little data to learn from smooth clocks.

It attends to the latest tokens. A learned table gives the odds of a look at each number of ticks
after a token, and the LSTM weighs which of them was the last that told of a look.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.belief.lstm import Core, Learned, LstmBelief, LstmState

_TOKENS = 4
_PACE = 2.0  # An entry of a table is seldom trained, so it moves this much faster than a weight.


class Attention(NamedTuple):
    lstm: LstmState
    scores: Array  # For each of the latest tokens, its log weight on arrival.


def _table(module: nn.Module, name: str, size: int, ticks: Array) -> Array:
    entries = module.param(name, nn.initializers.zeros, (size,))
    return _PACE * entries[ticks.astype(int).clip(0, size - 1)]


class _Core(nn.Module):
    """A new token scores by how well its distance from the earlier ones fits."""

    size: int

    @nn.compact
    def __call__(self, carry: Attention, token: Array, first: Array) -> Attention:
        fitting = carry.scores + _table(self, "gap", self.size, carry.lstm.ticks)
        newest = jax.nn.logsumexp(fitting, axis=-1, keepdims=True)
        scores = nn.log_softmax(jnp.concatenate([newest, carry.scores[..., :-1]], axis=-1))
        scores = jnp.where(token[..., None], scores, carry.scores)
        return Attention(Core()(carry.lstm, token, first), scores)


class _Head(nn.Module):
    size: int

    @nn.compact
    def __call__(self, carry: Attention) -> Array:
        hidden, ticks = nn.relu(nn.Dense(32)(carry.lstm.hidden)), carry.lstm.ticks
        scores = carry.scores + nn.Dense(_TOKENS, kernel_init=nn.initializers.zeros)(hidden)
        weights = nn.log_softmax(scores + _table(self, "survival", self.size, ticks))
        logits = _table(self, "odds", self.size, ticks) - 2.5
        look, none = (jax.nn.logsumexp(weights + nn.log_sigmoid(s * logits), -1) for s in (1, -1))
        return (look - none)[..., None]


class AttendingBelief(LstmBelief):
    """Its outlook is b̂ alone."""

    max_gap: int = struct.field(pytree_node=False)

    def reset(self, model: Learned | None) -> Any:
        order = jnp.arange(_TOKENS, dtype=jnp.float32)  # The start counts as the latest token.
        return Attention(
            super().reset(model)._replace(ticks=self.max_gap * jnp.sign(order)), -order
        )

    def _core(self) -> nn.Module:
        return _Core(self.max_gap)

    def _head(self) -> nn.Module:
        return _Head(self.max_gap)
