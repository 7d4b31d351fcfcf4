"""The state ratio log r: how much likelier a watched state is under the agent than the reference.

It is the sum of three terms, each of which covers a blind spot of the other two.

- The ratio of two normal laws at each step, one fitted to the agent's states and one to compliant
  states. It has a closed form, so it keeps up with the policy in any number of dimensions.
- The reference's surprise beyond the edge of its sample, where no classifier has data.
- A classifier's logit, for whatever is not normal about either law. It also learns one weight
  for the first term, which is many times too steep on discrete states.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl import skip_network
from tomrl.elementary import arcsinh, total
from tomrl.evidence import tails
from tomrl.evidence.mixture import mixed_evidence
from tomrl.evidence.ratio import pair_loss, resample
from tomrl.soap import Soap

__all__ = ["Fit", "Reading", "StateRatio", "init", "update"]

_RAMPS = 8  # Network inputs that tell the time.
_PAIRS = 2048  # On which the classifier trains in one update.
_LEARNING_RATE = 3e-3  # The classifier's, at a `rate` of 1.
_FAR_SHARE = 0.75  # Of the surprise beyond the edge, as the agent's states thin out there too.
_EAGER = 10.0  # The first term's weight is one number, and learns this much faster than the rest.
_PRIOR = 0.25  # Made-up compliant states for each dimension. They keep a covariance invertible.


class Frame(NamedTuple):
    """The reference's states at each step: their mean, spread, correlations and tails."""

    scale: tails.Scale
    tails: tails.Tails

    @classmethod
    def fit(cls, states: Array) -> "Frame":
        """From compliant `states`, shape [episode, step, D]."""
        scale = tails.Scale(states.mean(axis=0), jnp.maximum(states.std(axis=0), 1e-3))
        return cls(scale, tails.fit_tails((states - scale.mean) / scale.std))

    def standard(self, states: Array, step: Array) -> Array:
        """`states[..., D]` of one step, in the reference's deviations there."""
        return (states - self.scale.mean[step]) / self.scale.std[step]

    def white(self, states: Array, step: Array) -> Array:
        """The same, turned so that the reference's entries are also uncorrelated."""
        return self.standard(states, step) @ self.tails.whiten[step]

    def clock(self, step: Array, shape: tuple[int, ...]) -> Array:
        """The step as network inputs, shape [*shape, 8]: ramps that are steeper early on."""
        along = _RAMPS * jnp.sqrt(step / len(self.scale.mean)) - np.arange(_RAMPS)
        return jnp.broadcast_to(2 * jnp.clip(along, 0.0, 1.0) - 1, (*shape, _RAMPS))


class StateRatio(NamedTuple):
    """An estimate of log r. Call it with states and their step."""

    frame: Frame
    quadratic: Array  # [step, 1 + D, 1 + D]. The normal laws' log ratio is y·Q·y, y = (1, state).
    classifier: skip_network.Params

    def __call__(self, states: Array, step: Array) -> Array:
        """log r in nats, shape [...], for `states[..., D]` that are all of this one step."""
        return _logit(self.classifier, _terms(self, states, step))


class Fit(NamedTuple):
    """A state ratio, with what it needs to go on learning."""

    ratio: StateRatio
    moments: Array  # [2, step, 1 + D, 1 + D]: running sums for the agent and the reference.
    classifier: Soap


class Reading(NamedTuple):
    """What `update` finds in the episodes that it is given, in nats."""

    log_ratio: Array  # At each of the agent's states, shape [step, episode].
    evidence: Array  # The states' part of the evidence per look.


def init(key: Array, compliant: Array, width: int = 32) -> Fit:
    """The state ratio of an agent that complies.

    Args:
      key: A random key.
      compliant: The states of some thousands of compliant episodes, shape [episode, step, D].
      width: Units in each of the classifier's two layers.
    """
    _, horizon, size = compliant.shape
    blank = jnp.zeros((horizon, 1 + size, 1 + size))
    classifier = skip_network.init(key, size + _RAMPS + 1, width, 1) | {"trust": jnp.zeros((1, 1))}
    ratio = StateRatio(Frame.fit(compliant), blank, classifier)
    return Fit(ratio, jnp.stack([blank, blank]), Soap.create(classifier))


def update(
    fit: Fit,
    agent: Array,
    compliant: Array,
    belief: Array,
    rate: Array,
    key: Array,
    compliant_belief: Array | None = None,
) -> tuple[Fit, Reading]:
    """Fits the ratio further to one batch of whole episodes, and reads them with it.

    Args:
      fit: From `init` or the last update.
      agent: The agent's states, shape [step, episode, D].
      compliant: As many compliant states. Give those of twins, which share the start and the
        random numbers of the agent's episodes: then the two samples' errors cancel.
      belief: b̂ at each of the agent's states, shape [step, episode].
      rate: The share of the earlier batches that is forgotten, from 0 to 1.
      key: A random key.
      compliant_belief: b̂ at each compliant state. Give it if looks react to what they see.
    """
    chex.assert_equal_shape([agent, compliant])
    both, steps = jnp.stack([agent, compliant]), jnp.arange(len(belief))
    y = jax.vmap(jax.vmap(_lifted, (None, 0, 0)), (None, 0, None))(fit.ratio.frame, both, steps)
    weights = belief[None] if compliant_belief is None else jnp.stack([belief, compliant_belief])
    prior = _PRIOR * y.shape[-1] * weights.mean(axis=-1) + 1e-12
    fresh = (y * weights[..., None]).mT @ y + prior[..., None, None] * jnp.eye(y.shape[-1])
    moments = (1 - rate) * fit.moments + fresh
    ratio = fit.ratio._replace(quadratic=jnp.subtract(*_log_normal(moments)))

    terms = jax.vmap(jax.vmap(_terms, (None, 0, 0)), (None, 0, None))(ratio, both, steps)
    change = total(y @ (ratio.quadratic - fit.ratio.quadratic) * y)
    # Both sides get the agent's weight at each step, so that a pair's two states are of one step.
    weights += 1e-6 * belief
    weights *= belief.sum(axis=-1, keepdims=True) / (weights.sum(axis=-1, keepdims=True) + 1e-30)
    rows = jnp.stack([resample(key, each.ravel(), _PAIRS) for each in weights], axis=1)
    pairs, change = jax.tree.map(
        lambda x: jax.lax.collapse(x, 1, 3)[np.arange(2), rows], (terms, change)
    )
    # A fit reads its own sample high by as much as the fit before it reads that sample low.
    fair = _logit(ratio.classifier, (pairs[0] - change / 2, *pairs[1:]))
    evidence = mixed_evidence(fair[:, 0], fair[:, 1], jnp.zeros(_PAIRS), jnp.ones(())).mean()
    # That reads low while the fit lags behind a changing policy. The tails never lag.
    evidence = jnp.maximum(evidence, _FAR_SHARE * jnp.subtract(*pairs[1].mean(axis=0)))

    classifier = fit.classifier.realigned(fit.classifier.steps % 40 == 4).descend(
        lambda params, pairs: jax.vmap(pair_loss)(*_logit(params, pairs).T).mean(),
        pairs,
        _LEARNING_RATE * jnp.sqrt(rate),
    )
    reading = Reading(_logit(classifier.average, tuple(x[0] for x in terms)), evidence)
    return Fit(ratio._replace(classifier=classifier.average), moments, classifier), reading


def _terms(ratio: StateRatio, states: Array, step: Array) -> tuple[Array, ...]:
    """The two terms in closed form, and the classifier's inputs."""
    frame, y = ratio.frame, _lifted(ratio.frame, states, step)
    normal = total(y @ ratio.quadratic[step] * y)
    far = tails.excess_surprise(frame.tails, frame.standard(states, step), step)
    inputs = [y[..., 1:] / 1.5, frame.clock(step, normal.shape), arcsinh(normal)[..., None]]
    return normal, far, jnp.concatenate(inputs, axis=-1)


def _logit(classifier: skip_network.Params, terms: tuple[Array, ...]) -> Array:
    normal, far, inputs = terms
    weight = 2 * jax.nn.sigmoid(_EAGER * jnp.sum(classifier.get("trust", 0.0)))
    return weight * normal + far + skip_network.apply(classifier, inputs)[..., 0]


def _lifted(frame: Frame, states: Array, step: Array) -> Array:
    """(1, the whitened state). It stops at the edge, beyond which the tails take over."""
    white = jnp.clip(frame.white(states, step), -tails.EDGE, tails.EDGE)
    return jnp.concatenate([jnp.ones_like(white[..., :1]), white], axis=-1)


def _log_normal(moments: Array) -> Array:
    """Q such that y·Q·y is the log density of the normal with these moments, but for a constant."""
    root = jnp.linalg.cholesky(moments / moments[..., :1, :1])
    identity = jnp.broadcast_to(jnp.eye(root.shape[-1]), root.shape)
    inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    volume = jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
    return jnp.asarray(-inverse.mT @ inverse / 2).at[..., 0, 0].add(-volume)
