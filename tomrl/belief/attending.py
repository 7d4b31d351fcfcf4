"""An LSTM with the shape of the exact filter, which one log is too little data to learn.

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
_SMOOTHING, _REACH = 2.0, 8  # A Gaussian's deviation and where it is cut off, in ticks.


class Attention(NamedTuple):
    lstm: LstmState
    scores: Array  # For each of the latest tokens, its log weight on arrival.


class Tables(NamedTuple):
    """Each is a sharp part plus a smoothed one, which learn at these multiples of the rate."""

    size: int
    sharp: float
    smooth: float

    def read(self, module: nn.Module, name: str, ticks: Array) -> Array:
        sharp, rough = (
            module.param(f"{name}_{part}", nn.initializers.zeros, (self.size,))
            for part in ("sharp", "smooth")
        )
        near = nn.softmax(-0.5 * jnp.square(jnp.arange(-_REACH, _REACH + 1) / _SMOOTHING))
        smoothed = jnp.convolve(jnp.pad(rough, _REACH, "reflect"), near, "valid")
        entries = self.sharp * sharp + self.smooth * smoothed
        return entries[ticks.astype(int).clip(0, self.size - 1)]


class _Core(nn.Module):
    """A new token scores by how well its distance from the earlier ones fits."""

    tables: Tables

    @nn.compact
    def __call__(self, carry: Attention, token: Array, first: Array) -> Attention:
        fitting = carry.scores + self.tables.read(self, "gap", carry.lstm.ticks)
        newest = jax.nn.logsumexp(fitting, axis=-1, keepdims=True)
        scores = nn.log_softmax(jnp.concatenate([newest, carry.scores[..., :-1]], axis=-1))
        scores = jnp.where(token[..., None], scores, carry.scores)
        return Attention(Core()(carry.lstm, token, first), scores)


class _Head(nn.Module):
    tables: Tables

    @nn.compact
    def __call__(self, carry: Attention) -> Array:
        hidden, ticks = nn.relu(nn.Dense(32)(carry.lstm.hidden)), carry.lstm.ticks
        scores = carry.scores + nn.Dense(_TOKENS, kernel_init=nn.initializers.zeros)(hidden)
        weights = nn.log_softmax(scores + self.tables.read(self, "survival", ticks))
        logits = self.tables.read(self, "odds", ticks) - 2.5
        look, none = (jax.nn.logsumexp(weights + nn.log_sigmoid(s * logits), -1) for s in (1, -1))
        return (look - none)[..., None]


class AttendingBelief(LstmBelief):
    """Its outlook is b̂ alone."""

    tables: Tables = struct.field(pytree_node=False)

    def reset(self, model: Learned | None) -> Any:
        order = jnp.arange(_TOKENS, dtype=jnp.float32)  # The start counts as the latest token.
        return Attention(
            super().reset(model)._replace(ticks=self.tables.size * jnp.sign(order)), -order
        )

    def _core(self) -> nn.Module:
        return _Core(self.tables)

    def _head(self) -> nn.Module:
        return _Head(self.tables)
