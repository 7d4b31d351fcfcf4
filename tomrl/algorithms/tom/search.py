"""The first stage: KL-SAC on the last few rounds, with explorers. It finds the goal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl.algorithms.sac import exploration, update
from tomrl.algorithms.sac.batching import shared_mean
from tomrl.algorithms.tom import endings, evidence
from tomrl.algorithms.tom.config import Flags, Phase, Shapes
from tomrl.algorithms.tom.costs import Costs
from tomrl.algorithms.tom.dual import Dual, Found, Measured
from tomrl.algorithms.tom.rounds import Acted, Round, Shown, departure, flat
from tomrl.elementary import arcsinh
from tomrl.evidence.distributions import Categorical
from tomrl.networks import Network, apply_mlp, init_mlp
from tomrl.policies.whitened import Whitened

_ROUNDS = 4  # In the replay.
_BEST = 10.0  # What the best episode is worth to the critics.
_MOST_LOG_RATIO = 8.0  # Rare larger costs would swamp the critics' regression.
_FLOOR, _LEAST_TEMPERATURE, _PESSIMISM, _TARGET_RATE = 0.02, 3e-4, 0.5, 0.02
_AVERAGED = 0.5  # Rounds over which the actor that collects the data is averaged.


class Stored(NamedTuple):
    """A step in the replay."""

    inputs: Array
    belief: Array
    reference: Any
    action: Array
    reward: Array
    shown: Any  # The fields of a `Shown`.
    end_look: Any


class State(NamedTuple):
    actor: Network  # Its target parameters act.
    critics: Network
    replay: Stored  # [step, episode, ...]
    best: Any  # The parameters of the most promising policy so far.
    found: Found  # What that policy did.


class Search(struct.PyTreeNode):
    flags: Flags
    actor: Whitened
    costs: Costs
    estimator: evidence.Estimator
    shapes: Shapes = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False, default=None)  # These share each batch.

    def init(self, key: Array, actor: Any, blank: Round) -> State:
        size, choices = blank.acted.inputs.shape[-1], self.actor.choices
        size += 0 if choices else blank.own.action.shape[-1]
        critics = [
            init_mlp(k, size, self.shapes.width, choices or 1) for k in jax.random.split(key)
        ]
        replay = jax.tree.map(lambda x: jnp.concatenate([x] * _ROUNDS, axis=1), _stored(blank))
        nothing = Found(jnp.zeros(()), jnp.float32(1e30))  # Any policy shows less than this.
        return State(Network.create(actor), Network.create(critics), replay, actor, nothing)

    def stray(
        self, holds: exploration.Holds, acted: Acted, noise: Array, step: Array, key: Array
    ) -> tuple[exploration.Holds, Array]:
        """The explorers' draws. The reference's own noise would never find a goal off its path.

        Each explorer now and then holds a random action, of a random size and for a random time.
        Some comply at first: a policy that goes at once never learns what waiting is worth.
        """
        (size_key, hold_key), count, gap = (
            jax.random.split(key),
            len(noise),
            1 / self.costs.look_rate,
        )
        (size, length), index = jax.random.uniform(size_key, (2, count)), jnp.arange(count)
        policy, reference = acted.policy, acted.view.reference
        if isinstance(policy, Categorical):
            wild = Categorical(jnp.zeros_like(policy.log_probability))
        else:  # From two of the reference's deviations to a quarter of the actions' range.
            widest = jnp.maximum(0.25 / reference.std, 2.0)
            wild = policy._replace(std=2 * reference.std * widest ** size[:, None])
        share = jnp.minimum(self.flags.explore_share * (index % 8 + 0.5) / 4, 1.0)
        steps = jnp.ceil(jnp.maximum(gap / 3, 6) ** length).astype(jnp.int32)
        own, random = policy.from_noise(noise), wild.from_noise(noise)
        holds, draws = exploration.step(holds, own, random, share, steps, hold_key)
        waits = step * count < jnp.minimum(3 * gap, self.shapes.horizon / 3) * (2 * index - count)
        return holds, jnp.where(
            waits[:, None], reference.from_noise(noise), draws.astype(own.dtype)
        )

    def learn(
        self,
        state: State,
        seen: Round,
        ratio: evidence.State,
        dual: Dual,
        measured: Measured,
        phase: Phase,
        key: Array,
    ) -> tuple[State, Any]:
        """Returns the state, and the parameters that are to act in the next round.

        The search answers each ratio in full and so cycles. It hands over not its last policy,
        but the one that promises most.
        """
        latest = Found(measured.merit, jnp.maximum(measured.evidence, dual.evidence))
        aim, kept = dual.aim_in(phase), (state.best, state.found)
        better = latest.promise(aim) > state.found.promise(aim)
        best, found = _choose(better, (state.actor.target_params, latest), kept)
        replay = jax.tree.map(
            lambda old, new: _replaced(old, new, phase.round), state.replay, _stored(seen)
        )
        actor, critics = self._descend(state._replace(replay=replay), ratio, dual, phase, key)
        acting = _choose(phase.hands_over, best, actor.target_params)
        return State(actor, critics, replay, best, found), acting

    def _descend(
        self, state: State, ratio: evidence.State, dual: Dual, phase: Phase, key: Array
    ) -> tuple[Network, Network]:
        """A round's gradient steps. λ and log r apply as they are now, not as they were stored."""
        replay, flags, (horizon, episodes) = state.replay, self.flags, state.replay.belief.shape
        exposure, multiplier, best = (
            self.estimator.exposure(replay.belief),
            dual.multiplier[0],
            dual.best[0],
        )
        log_ratio = self.estimator.log_ratio(ratio, Shown(*replay.shown))
        price, clipped = multiplier * _BEST / best, jnp.clip(log_ratio, 0.0, _MOST_LOG_RATIO)
        temperature = jnp.maximum(price * self._weight(exposure), _LEAST_TEMPERATURE)
        reward = _BEST * jnp.maximum(replay.reward / best, -1.0)
        penalty = price * self.costs.state(exposure, clipped)
        if replay.end_look is not None:
            ended = jnp.clip(endings.nats(ratio.survival, ratio.looks).ended, 0.0, _MOST_LOG_RATIO)
            penalty += price * self.costs.state(
                self.estimator.exposure(replay.end_look), ended[:, None]
            )
        if not self.costs.exact:  # A reading may show the action, so that action pays for it.
            reward, penalty = reward - penalty, 0 * penalty
        table = flat((replay._replace(reward=reward, shown=()), temperature, penalty))
        # The horizon is part of the task and the agent sees the time, so nothing lies beyond it.
        discount = jnp.maximum(1 - self.costs.look_rate / 2, 0.98)

        def descend(index: Array, networks: tuple[Network, Network]) -> tuple[Network, Network]:
            pick_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
            row = jax.random.randint(pick_key, (self.shapes.batch_size,), 0, horizon * episodes)
            goes_on = row < (horizon - 1) * episodes
            now, then = (
                jax.tree.map(lambda x, at=at: x[at], table)
                for at in (row, row + goes_on * episodes)
            )
            rows = (
                now[0],
                then,
                discount * goes_on,
                jax.random.normal(noise_key, now[0].action.shape),
            )
            grads = shared_mean(self._gradients, self.mesh, (*networks, price), rows)
            following = 1 / (_AVERAGED * flags.search_steps * horizon)
            return (
                networks[0].apply_gradients(grads[0], phase.decay * flags.actor_rate, following),
                networks[1].apply_gradients(
                    grads[1], phase.decay * flags.critic_rate, _TARGET_RATE
                ),
            )

        networks = jax.lax.fori_loop(0, flags.search_steps * horizon, descend, state[:2])
        return networks[0], networks[1]

    def _weight(self, exposure: Array) -> Array:
        """τ / λ. With no floor the actor would chase the critics' errors wherever no look falls."""
        return jnp.maximum(self.costs.action_weight(exposure), _FLOOR * self.costs.look_rate)

    def _gradients(self, learner: tuple[Network, Network, Array], rows: Any) -> tuple[Any, Any]:
        (actor, critics, price), (now, (then, temperature, penalty), discount, noise) = (
            learner,
            rows,
        )

        def act(params: Any) -> update.Next:
            policy = self.actor.head(params, then.inputs, then.belief, then.reference)
            if isinstance(policy, Categorical):  # Q is linear in the action, so this is its mean.
                action = jnp.exp(policy.log_probability) - jnp.exp(then.reference.log_probability)
            else:  # With a low τ the best answer to log r has no noise, and bunches all agents.
                policy = policy._replace(std=jax.lax.stop_gradient(policy.std))
                action = departure(then.reference, policy.mean + policy.std * noise)
            q = self._q(critics.target_params, then, action)
            return update.Next(q, policy.divergence(then.reference), penalty)

        ones, friction = jnp.ones_like(discount), price * self.flags.friction * self.costs.look_rate
        return update.kl_sac_gradients(
            act,
            actor.params,
            lambda params: self._q(params, now, now.action),
            critics.params,
            update.Batch(now.reward, discount, temperature, ones, ones),
            friction,
            _PESSIMISM,
        )[:2]

    def _q(self, critics: Any, at: Stored, action: Array) -> Array:
        """Both critics' Q. Layer norm bounds what they make of the first rounds' wild states."""
        if self.actor.choices:
            chance = action + jnp.exp(at.reference.log_probability)
            return jnp.stack([(apply_mlp(c, at.inputs, True) * chance).sum(-1) for c in critics])
        inputs = jnp.concatenate([at.inputs, arcsinh(action / 2)], axis=-1)
        return jnp.stack([apply_mlp(critic, inputs, True)[..., 0] for critic in critics])


def _stored(seen: Round) -> Stored:
    view, own = seen.acted.view, seen.own
    known = seen.acted.inputs, view.belief, view.reference
    return Stored(*known, own.action, own.reward, tuple(seen.shown(own)), own.end_look)


def _replaced(whole: Array, fresh: Array, index: Array) -> Array:
    """The replay with round `index` in the place of the oldest. The first round fills it."""
    slots = jnp.repeat(jnp.arange(_ROUNDS), fresh.shape[1]).reshape(-1, *(1,) * (whole.ndim - 2))
    chosen = (slots == index % _ROUNDS) | (index == 0)
    return jnp.where(chosen, jnp.concatenate([fresh] * _ROUNDS, axis=1), whole)


def _choose(first: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)
