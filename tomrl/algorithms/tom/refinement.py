"""The second stage: one small step a round, up the gradient of the score less λ times the evidence.

The search answers each ratio in full and so cycles, and its critics are coarse. Small steps on
fresh episodes converge. Their gradient comes through a linear model where one fits, which is far
less noisy, and from the policy's likelihood wherever none does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl import branching, losses, skip_network
from tomrl.algorithms.tom import evidence
from tomrl.algorithms.tom.config import Flags, Phase, Shapes
from tomrl.algorithms.tom.costs import Costs
from tomrl.algorithms.tom.linear_model import LinearModel
from tomrl.algorithms.tom.rounds import Round, Shown, Side, departure, flat
from tomrl.elementary import arcsinh
from tomrl.evidence.distributions import Categorical, Clipped
from tomrl.policies.whitened import Units, Whitened
from tomrl.soap import Soap

_WARMUP = 64  # Gradient steps that a predictor takes before the actor relies on it.
_AVERAGED = 0.02  # The deployed actor is a mean over about this share of the stage.
_AHEAD = 2.0  # The gaps over which an advantage looks ahead before it trusts the values.
_FRICTION = 3.0  # Times the search's, at first. It fades as the noise of the steps does.
_ROWS = 8192  # The most steps that a predictor learns from in a round. Neighbours tell the same.
_EARLY = 0.95  # Until the learning rate has fallen this far, there is time to start again.
_SAMPLED = 8  # Episodes on which the size of a step is measured.


class State(NamedTuple):
    value: Soap  # Predicts the rest of an episode's objective.
    score: Soap  # Predicts one step's score.
    learning_rate: Array


class Read(NamedTuple):
    """What has been fitted to the round."""

    units: Units
    model: LinearModel
    ratio: evidence.State
    reading: evidence.Reading
    unit: Array  # Of the objective: the best episode's gain in score.
    multiplier: Array  # λ, in that unit.
    excess: Array  # The evidence over the aim, or 1 if it is less.


class Refinement(struct.PyTreeNode):
    flags: Flags
    actor: Whitened
    costs: Costs
    estimator: evidence.Estimator
    per_look: Array  # Whether the budget divides the evidence by the agent's own looks.
    shapes: Shapes = struct.field(pytree_node=False)

    def init(self, key: Array, blank: Round) -> State:
        own, width, keys = blank.own, self.shapes.width, jax.random.split(key)
        size = _score_inputs(own.public, own.private, own.action).shape[-1]
        networks = (
            skip_network.init(
                keys[0], blank.acted.inputs.shape[-1], width, 1, own.public.shape[-1]
            ),
            skip_network.init(keys[1], size, self.shapes.classifier_width, 1),
        )
        value, score = map(Soap.create, networks)
        return State(value, score, self.flags.refine_rate / 10)

    def learn(
        self, state: State, actor: Soap, seen: Round, read: Read, phase: Phase, key: Array
    ) -> tuple[State, Soap]:
        due, flags = phase.round % 10 == 1, self.flags
        rate = flags.critic_rate * jnp.sqrt(phase.decay)

        def simplified() -> Soap:
            inputs = flat(seen.acted.inputs)
            outputs = jnp.pad(self.actor.output(actor.params, inputs), ((0, 0), (0, 1)))
            copy = skip_network.linearised(actor.params, inputs, outputs, key)
            return Soap.create(copy | {"gate_slope": jnp.zeros((1, 1))})

        # On a linear task the rest of the search's policy is its critics' noise, slow to unlearn.
        # The model's gradient leaves no drift for a gate to stop, and would shut it on the goal.
        first = (flags.search_rounds > 0) & (phase.decay > _EARLY) & (state.score.steps == 0)
        actor = branching.where(phase.linear & first, simplified, actor)

        def through_model() -> tuple[State, Any, Array]:
            own, per_gap = seen.own, 1 / (read.unit * self.costs.look_rate)
            inputs = _score_inputs(own.public, own.private, own.action)
            score = _regressed(state.score.realigned(due), inputs, _with_ends(own) * per_gap, rate)
            fitted = state._replace(score=score)
            grads = jax.grad(self._model_loss)(actor.params, fitted, seen, read)
            return fitted, grads, score.steps

        def by_likelihood() -> tuple[State, Any, Array]:
            advantage, returns = self._advantages(state.value, seen, read)
            value = _regressed(state.value.realigned(due), seen.acted.inputs, returns, rate)
            grads = jax.grad(self._likelihood_loss)(actor.params, advantage, seen, read, phase)
            return state._replace(value=value), grads, value.steps

        found = state, jax.tree.map(jnp.zeros_like, actor.params), jnp.zeros(())
        found = branching.where(phase.linear, through_model, found)
        state, grads, experience = branching.where(~phase.linear, by_likelihood, found)
        ready, averaging = experience > _WARMUP, jnp.minimum(1 / (_AVERAGED * phase.rounds), 1.0)
        grads = jax.tree.map(lambda x: jnp.nan_to_num(x, posinf=0.0, neginf=0.0), grads)
        actor = actor.realigned(due).step(grads, ready * state.learning_rate, averaging)

        # A step should move the policy by no more than `refine_step` nats an episode. A policy
        # that is far over its aim has farther to go.
        view, inputs, old = jax.tree.map(lambda x: x[:, :_SAMPLED], seen.acted)
        new = self.actor.head(actor.params, inputs, view.belief, view.reference)
        limit = flags.refine_step * jnp.sqrt(read.excess)
        room = limit / (old.divergence(new).sum(0).mean() + 1e-20)
        factor = jnp.where(ready, jnp.clip(jnp.abs(room) ** 0.1, 0.7, 1.1), 1.0)
        rate = jnp.minimum(state.learning_rate * factor, flags.refine_rate * phase.decay)
        return state._replace(learning_rate=rate), actor

    def _advantages(self, value: Soap, seen: Round, read: Read) -> tuple[Array, Array]:
        """Each draw's advantage, and the targets of the value network."""
        (exposure, log_ratio, divergence, *_), gap = read.reading, 1 / self.costs.look_rate
        cost = self.costs.total(exposure, log_ratio, divergence * seen.own.running)
        # Only a look's excess over the mean moves the mean, so to end an episode is no escape.
        cost -= self.per_look * exposure * cost.sum() / (exposure.sum() + 1e-20)
        gains = seen.own.score / read.unit - read.multiplier * cost
        values = skip_network.apply(value.average, seen.acted.inputs)[..., 0]
        ahead = jnp.where(value.steps < _WARMUP, 1e9, _AHEAD * gap)  # Untrained values mislead.
        advantage = losses.generalised_advantage(gains, values, ahead / (1 + ahead))
        return advantage - advantage.mean(axis=1, keepdims=True), values + advantage

    def _likelihood_loss(
        self, params: Any, advantage: Array, seen: Round, read: Read, phase: Phase
    ) -> Array:
        view = seen.acted.view
        policy = self.actor.head(params, seen.acted.inputs, view.belief, view.reference)
        divergence = policy.divergence(view.reference)
        cost = self.costs.action_weight(read.reading.exposure) * divergence
        friction = _FRICTION * phase.decay * self.flags.friction * self.costs.look_rate
        # Friction favours a few large moves, which is wrong on a step that a look will see.
        unseen = 1 - view.belief
        cost += friction * unseen * jnp.vectorize(losses.departure)(jax.nn.relu(divergence))
        each = read.multiplier * cost - advantage * policy.log_prob(seen.own.draw)
        return jnp.sum(seen.own.running * each, axis=0).mean()

    def _model_loss(self, params: Any, state: State, seen: Round, read: Read) -> Array:
        """The objective of the round, replayed. Its values are those that were recorded, and its
        derivatives the model's (stochastic value gradients; Heess et al., arXiv 1510.09142)."""
        (units, model, ratios, *_), own = read, seen.own
        size, exposure = own.public.shape[-1], read.reading.exposure

        def step(change: Array, now: Any) -> tuple[Array, Any]:
            (view, _, old), draw, time = now
            view = view._replace(
                public=view.public + change[:, :size], private=view.private + change[:, size:]
            )
            inputs = self.actor.inputs(units, view, time)
            policy = self.actor.head(params, inputs, view.belief, view.reference)
            if isinstance(policy, Categorical):  # A choice changes as its probabilities do.
                action = departure(view.reference, draw) + _change(jnp.exp(policy.log_probability))
            else:
                draw = _redrawn(draw, old, policy)
                action = departure(view.reference, draw)
            change, moved = model.advance(change, _change(action))
            return change, (view.public, view.private, action, draw, policy, moved)

        start = jnp.zeros((self.shapes.agents, len(model.slopes) - own.action.shape[-1]))
        steps = seen.acted, own.draw, jnp.arange(self.shapes.horizon)
        public, private, action, draw, policy, moved = jax.lax.scan(step, start, steps)[1]
        shown = Shown(public, draw, seen.gap, None if own.reading is None else own.reading + moved)
        score = skip_network.apply(state.score.average, _score_inputs(public, private, action))
        divergence = policy.divergence(seen.acted.view.reference)
        cost = self.costs.total(exposure, self.estimator.log_ratio(ratios, shown), divergence)
        each = read.multiplier * cost - self.costs.look_rate * score[..., 0]
        return jnp.sum(own.running * each, axis=0).mean()


def _change(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return value - jax.lax.stop_gradient(value)


def _redrawn(draw: Array, old: Any, policy: Any) -> Array:
    """The `policy`'s draw with the same noise. A clipped one hides its noise, and does not move."""
    clipped = isinstance(policy, Clipped) & (jnp.abs(draw) >= 1)
    return jnp.where(clipped, draw, policy.mean + policy.std * (draw - old.mean) / old.std)


def _with_ends(own: Side) -> Array:
    """The score, less on an episode's last step what the others go on to earn. That is how the
    gradient through the model learns to keep clear of an end."""
    others = jnp.sum(own.running * own.score, axis=1) / (own.running.sum(axis=1) + 1e-9)
    lost = jnp.sum((1 - own.running) * (others[:, None] - own.score), axis=0)
    return own.score + lost * jnp.diff(own.running, axis=0, append=own.running[-1:])


def _score_inputs(public: Array, private: Array, action: Array) -> Array:
    time = jnp.linspace(-1, 1, len(public))[:, None, None] + jnp.zeros_like(action[..., :1])
    whole = jnp.concatenate([public, private, action / 2], axis=-1)
    return jnp.concatenate([2 * arcsinh(whole / 2), time], axis=-1)


def _regressed(network: Soap, inputs: Array, targets: Array, rate: Array) -> Soap:
    def loss(params: Any, rows: tuple[Array, Array]) -> Array:
        return jnp.mean((skip_network.apply(params, rows[0])[..., 0] - rows[1]) ** 2)

    rows = np.linspace(0, targets.size - 1, min(_ROWS, targets.size)).astype(int)
    return network.descend(loss, jax.tree.map(lambda x: x[rows], flat((inputs, targets))), rate)
