"""The paper's belief: an LSTM on ticks and tokens, trained through a learned delay kernel.

It never sees a look. Its b̂ is scored by how well ρ₀ + (ρ₁ - ρ₀) Σ w(d) b̂(t - d) predicts the token
at t. Tokens reveal only the time of a look plus its delay, so w is zero below the shortest delay
that the channel allows, and settles there.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.belief.options import MAX_DELAY
from tomrl.belief.renewal import Channel
from tomrl.networks import Network

_UNITS = 64
_RATE, _FOLLOW = 1e-2, 0.01
_CALIBRATION_RATE = 0.05
_LEARN_EVERY, _EPISODES, _STEPS = 30, 8, 512
_TICK_SCALES = (4.0, 16.0, 64.0)


class LstmState(NamedTuple):
    cell: Array
    hidden: Array
    ticks: Array  # Since each of the latest tokens.


class Learned(NamedTuple):
    network: Network  # Its target parameters are the ones in use.
    log_temperature: Array


class Core(nn.Module):
    @nn.compact
    def __call__(self, carry: LstmState, token: Array, first: Array, *more: Array) -> LstmState:
        shifted = jnp.roll(carry.ticks + 1, 1, axis=-1).at[..., 0].set(0)
        ticks = jnp.where(token[..., None], shifted, carry.ticks + ~first)
        clock = (
            3 * jnp.concatenate([jnp.tanh(ticks[..., :2] / s) for s in _TICK_SCALES], axis=-1) - 1.5
        )
        flags = 3.0 * jnp.stack([token, jnp.broadcast_to(first, token.shape)], axis=-1)
        gates = nn.Dense(4 * _UNITS)(jnp.concatenate([carry.hidden, clock, flags, *more], axis=-1))
        write, keep, show, candidate = jnp.split(gates, 4, axis=-1)
        cell = nn.sigmoid(keep + 1) * carry.cell + nn.sigmoid(write) * jnp.tanh(candidate)
        return LstmState(cell, nn.sigmoid(show) * jnp.tanh(cell), ticks)


class Head(nn.Module):
    """64-32-1 for b̂, with one more output for each further step of the outlook."""

    lookahead: int

    @nn.compact
    def __call__(self, carry: LstmState) -> Array:
        start = nn.initializers.constant(-2.5)
        return nn.Dense(self.lookahead, bias_init=start)(nn.relu(nn.Dense(32)(carry.hidden)))


class LstmBelief(struct.PyTreeNode):
    channel: Channel
    lookahead: int = struct.field(pytree_node=False)

    def init(self, key: Array) -> Learned:
        (core_key, head_key), carry, no = jax.random.split(key), self.reset(None), jnp.bool_(False)
        params = {
            "core": self._core().init(core_key, carry, no, no),
            "head": self._head().init(head_key, carry),
            "kernel": -2.0 * jnp.abs(jnp.arange(MAX_DELAY + 1) - self.channel.delay),
        }
        return Learned(Network.create(params), jnp.zeros(()))

    def reset(self, model: Learned | None) -> LstmState:
        return LstmState(jnp.zeros(_UNITS), jnp.zeros(_UNITS), jnp.zeros(2))

    def step(
        self, model: Learned, memory: LstmState, token: Array, time: Array
    ) -> tuple[LstmState, Array]:
        params = model.network.target_params
        carry: Any = self._core().apply(params["core"], memory, token, time == 0)
        logits: Any = self._head().apply(params["head"], carry)
        return carry, nn.sigmoid(logits / jnp.exp(model.log_temperature))

    def learn(self, model: Learned, tokens: Array, update: Array, key: Array) -> Learned:
        episodes, horizon = tokens.shape

        def improve() -> Learned:
            batch = tokens[jax.random.randint(key, (_EPISODES,), 0, episodes), :_STEPS]
            counted = jnp.ones(batch.shape, bool)
            unseen = update % horizon < _LEARN_EVERY  # The first step on the latest episodes.
            tuned = jax.lax.cond(
                unseen, lambda: self.calibrate(model, batch, counted), lambda: model
            )
            return self.descend(tuned, batch, counted)

        return jax.lax.cond(
            (update % _LEARN_EVERY == 0) & (update >= horizon), improve, lambda: model
        )

    def kernel(self, params: Any) -> Array:
        """w(d) for d = 0..64."""
        return nn.softmax(params["kernel"], where=jnp.arange(MAX_DELAY + 1) >= self.channel.delay)

    def descend(self, model: Learned, tokens: Array, counted: Array, decay: float = 0.0) -> Learned:
        """One gradient step on the `counted` of `tokens[E, T]`, with weight `decay`."""
        import optax

        def loss(params: Any) -> Array:
            return self._loss(params, self._logits(params, tokens), tokens, counted)

        params = model.network.params
        gradient, _ = optax.clip_by_global_norm(0.5).update(
            jax.grad(loss)(params), optax.EmptyState()
        )
        shrunk = jax.tree.map(lambda p: p * (1 - _RATE * decay) if p.ndim > 1 else p, params)
        network = model.network._replace(params=shrunk).apply_gradients(gradient, _RATE, _FOLLOW)
        return model._replace(network=network)

    def calibrate(self, model: Learned, tokens: Array, counted: Array) -> Learned:
        """One step of the temperature, on tokens that the network has not learned from."""
        params = model.network.target_params
        logits = self._logits(params, tokens)

        def loss(log_temperature: Array) -> Array:
            return self._loss(params, logits / jnp.exp(log_temperature), tokens, counted)

        move = jnp.clip(jax.grad(loss)(model.log_temperature), -1, 1)
        return model._replace(log_temperature=model.log_temperature - _CALIBRATION_RATE * move)

    def _core(self) -> nn.Module:
        return Core()

    def _head(self) -> nn.Module:
        return Head(self.lookahead)

    def _logits(self, params: Any, tokens: Array) -> Array:
        """`[T, E, lookahead]`."""

        def step(carry: Any, now: tuple[Array, Array]) -> tuple[Any, Array]:
            carry = self._core().apply(params["core"], carry, *now)
            return carry, carry

        start = jax.vmap(lambda _: self.reset(None))(tokens)
        carries = jax.lax.scan(step, start, (tokens.T, jnp.arange(tokens.shape[1]) == 0))[1]
        return jnp.asarray(self._head().apply(params["head"], carries))

    def _loss(self, params: Any, logits: Array, tokens: Array, counted: Array) -> Array:
        """Log loss of the tokens. b̂ weighs as much as the rest of the outlook together."""
        steps, ahead, channel = len(logits), jnp.arange(self.lookahead), self.channel
        lag = jnp.arange(steps)[:, None] - jnp.arange(steps)
        kernel = jnp.where((lag >= 0) & (lag <= MAX_DELAY), self.kernel(params)[lag], 0.0)
        landing = jnp.tensordot(kernel, nn.sigmoid(logits), 1)
        chance = channel.false_rate + (channel.hit_rate - channel.false_rate) * landing
        target = jnp.arange(steps)[:, None] + ahead
        token, known = (rows[:, target].transpose(1, 0, 2) for rows in (tokens, counted))
        valid = known & ((target < steps) & (jnp.arange(steps) >= channel.delay)[:, None])[:, None]
        weight = valid * jnp.where(ahead == 0, 1.0, 1 / max(self.lookahead - 1, 1))
        losses = -jnp.log(jnp.maximum(jnp.where(token, chance, 1 - chance), 0.0) + 1e-6)
        return jnp.sum(weight * losses) / jnp.maximum(jnp.sum(weight), 1.0)
