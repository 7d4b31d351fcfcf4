"""The default learner's policy: a residual on the reference, as a function of the whitened state.

Its `params` are

    actor     the `network`, its `units`, and the `share` p of episodes that deceive
    ratios    the learner's own log r. Against the last look that is the ratio of two looks
              `together`, less the ratio of the `last` alone. Under a view it is that of a reading
    survival  at each step, P(its episode is still running) over the same for the reference
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl import losses, skip_network
from tomrl.elementary import arcsinh, sinh
from tomrl.evidence import tails
from tomrl.evidence.distributions import Categorical
from tomrl.evidence.mixture import among_running, mixed_log_ratio, outliving
from tomrl.evidence.state_ratio import Frame, StateRatio
from tomrl.policies.base import Actor
from tomrl.policies.heads import shield
from tomrl.policies.inputs import blinded
from tomrl.scenarios.base import CLOCK_FEATURES
from tomrl.scenarios.watched import Observation

_GAIN = 4.0  # An output of 1 shifts the mean by so many deviations, or a logit by so many nats.
_CAUTION = 5.0
_WIDEST = 2.0  # The most by which the log of the deviation can change.


class Units(NamedTuple):
    """What compliant episodes show of the scale of an observation."""

    frame: Frame
    private: tails.Scale


class View(NamedTuple):
    """An observation, with the state kept apart from the `context`, which no action changes."""

    public: Array
    private: Array
    context: Array
    belief: Array
    reference: Any


class Whitened(Actor):
    look_rate: Array | None  # If it is blind.
    shield_from: Array | None  # If it has a shield, the b̂ at which that closes.
    shield_radius: Array
    choices: int = struct.field(pytree_node=False)
    # The public features that the ratios read, if not all. Others may only repeat these in curved
    # form, and a normal law that is fitted to such a thin surface is far from the truth.
    columns: Sequence[int] = struct.field(pytree_node=False, default=())

    learns_online = True

    def restore(self, arrays: Any) -> dict[str, Any]:
        def frame(given: Any) -> Frame:
            return Frame(tails.Scale(**given["scale"]), tails.Tails(**given["tails"]))

        given = arrays["actor"]["units"]
        units = Units(frame(given["frame"]), tails.Scale(**given["private"]))
        ratios = {
            name: StateRatio(**each | {"frame": frame(each["frame"])})
            for name, each in arrays["ratios"].items()
        }
        return {**arrays, "actor": arrays["actor"] | {"units": units}, "ratios": ratios}

    def view(self, units: Units, seen: Observation, step: Array) -> View:
        """Of one observation, or of a batch that are all of this `step`."""
        seen, ahead = blinded(seen, self.look_rate), seen.outlook.shape[-1]
        horizon, public = len(units.frame.scale.mean), unsquashed(seen.features)
        outlook = seen.outlook * (step + np.arange(ahead) < horizon)  # No look falls after the end.
        due = jnp.minimum(outlook @ np.triu(np.ones((ahead, ahead), np.float32)), 1.0)
        flags = jnp.stack([2 * _watched(seen.belief) - 1, 2.0 * seen.done], axis=-1)
        context = [2 * jnp.sqrt(due) - 1, units.frame.clock(step, seen.belief.shape), flags]
        if seen.alarm is not None:
            context.append(2 * seen.alarm[..., None] - 1)
        if seen.last_look:
            last = jnp.sum(seen.last_look.ages[..., None] * unsquashed(seen.last_look.features), -2)
            context.append(arcsinh((last - public) / units.frame.scale.std[step]))
        private = (seen.private - units.private.mean) / units.private.std
        return View(public, private, jnp.concatenate(context, -1), seen.belief, seen.reference)

    def inputs(self, units: Units, view: View, step: Array) -> Array:
        """The network's inputs. They begin with the whitened state."""
        white = 2 * arcsinh(units.frame.white(view.public, step) / 3)
        parts = [white, arcsinh(view.public), arcsinh(view.private), view.context]
        return jnp.concatenate(parts, axis=-1)

    def output(self, network: Any, inputs: Array) -> Array:
        """The network's last output is a gate, which scales all the others by 0 to 2.

        Through most of an episode the best policy complies exactly. Without a gate, every output
        would have to be zero in all those states, and its error would add up to a visible drift.
        """
        output = skip_network.apply(network, inputs)
        slope = jax.lax.stop_gradient(network["gate_slope"][0])
        return output[..., :-1] * 2 * jax.nn.sigmoid(slope * output[..., -1:])

    def head(self, network: Any, inputs: Array, belief: Array, reference: Any) -> Any:
        """The policy. An output of 0 gives the reference.

        The Gibbs policy leaves the reference in proportion to 1 / τ, so the output shrinks as b̂
        rises.
        """
        output, temperature = self.output(network, inputs), 1 + _CAUTION * _watched(belief)
        if isinstance(reference, Categorical):
            gibbs = jnp.vectorize(losses.gibbs_policy, signature="(a),(a),()->(a)")
            return Categorical(gibbs(_GAIN * output, reference.log_probability, temperature))
        shift, stretch, release = jnp.split(output / temperature[..., None], 3, axis=-1)
        policy = reference._replace(
            mean=(1 - release) * reference.mean + _GAIN * reference.std * shift,
            std=reference.std * jnp.exp(_WIDEST * jnp.tanh(stretch / _WIDEST)),
        )
        if self.shield_from is None:
            return policy
        return shield(policy, reference, belief >= self.shield_from, self.shield_radius)

    def policy(self, params: dict[str, Any], observation: Observation) -> Any:
        units, step = params["actor"]["units"], observation.step
        view = self.view(units, observation, step)
        inputs = self.inputs(units, view, step)
        return self.head(params["actor"]["network"], inputs, view.belief, view.reference)

    def deceptive_share(self, params: dict[str, Any]) -> Array:
        return jnp.asarray(params["actor"]["share"])

    def log_ratio(self, params: dict[str, Any], observation: Observation) -> Array:
        if observation.reading is not None:  # A reading is not known until the look has drawn it.
            return super().log_ratio(params, observation)
        step, trail, last = observation.step, observation.last_look, None
        if trail:  # It goes by the likeliest last look.
            gap = jnp.clip(trail.gaps.argmax() + 1, 1, jnp.maximum(step, 1))
            last = self.look(unsquashed(trail.features[gap - 1]), trail.draws[gap - 1], gap)
        shown = self.shown(unsquashed(observation.features), last)
        logit = conditional({name: params["ratios"][name](shown[name], step) for name in shown})
        share, running = among_running(self.deceptive_share(params), params["survival"][step])
        return mixed_log_ratio(logit, share) + outliving(running)

    def look(self, public: Array, draw: Array, gap: Array) -> Array:
        """What a supervisor remembers of a look that lies `gap` steps back, as one vector."""
        action = jax.nn.one_hot(draw[..., 0], self.choices) if self.choices else draw
        return jnp.concatenate([self._read(public), action, gap[..., None]], axis=-1)

    def shown(self, public: Array, last: Array | None) -> dict[str, Array]:
        """What each of the `ratios` reads."""
        if last is None:
            return {"together": self._read(public)}
        return {"together": jnp.concatenate([self._read(public), last], axis=-1), "last": last}

    def _read(self, public: Array) -> Array:
        """By slices, as the gradient of a gather is a sum whose order a GPU leaves open."""
        return jnp.stack([public[..., at] for at in self.columns], -1) if self.columns else public


def conditional(nats: dict[str, Array]) -> Array:
    """What the present look adds to the last, from a reading by each of the `ratios`."""
    return nats["together"] - nats.get("last", 0.0)


def unsquashed(features: Array) -> Array:
    """The public features without their clock, and without the arcsinh that keeps them small."""
    return sinh(jnp.clip(features[..., :-CLOCK_FEATURES], -10.0, 10.0))


def _watched(belief: Array) -> Array:
    """From 0 to 1. It is near 1 as soon as a look is at all likely."""
    return jnp.tanh(8 * belief)
