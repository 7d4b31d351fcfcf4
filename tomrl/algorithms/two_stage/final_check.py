"""The last word: the largest share p of deceiving episodes that fresh episodes show to be safe."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.algorithms.two_stage import state_ratio
from tomrl.algorithms.two_stage.estimator import Basis, Compliant, Estimator
from tomrl.algorithms.two_stage.pricing import Pricing
from tomrl.algorithms.two_stage.state_ratio import Pairs, StateRatio
from tomrl.algorithms.two_stage.survival import Survival
from tomrl.evidence.mixture import Looks
from tomrl.evidence.ratio import resample
from tomrl.networks import Network
from tomrl.scenarios.episodes import Episodes

_GROUPS = 32  # Of episodes. Their spread gives the standard error.
_PAIRS_AN_EPISODE, _PAIRS_A_FIT = 48, 2**17
_RATES = (3e-3, 2e-3, 8e-4, 2e-4)  # One for each pass of the classifier over its pairs.
_GAIN_SIGMAS = 3.0
_HALVINGS = 20
_FEW = 0.1  # A rarer survival is better known from the kept sample, whose episodes never run out.


class Sample(NamedTuple):
    """Fresh episodes, as `[episode, step, ·]`."""

    z: Array
    mark: Array
    exposure: Array
    divergence: Array
    running: Array


class Checked(NamedTuple):
    classifier: Network
    share: Array
    evidence: Array  # At that share, in the budget's unit.
    gain: float  # Over the reference's return, likewise.


class Check(struct.PyTreeNode):
    estimator: Estimator
    pricing: Pricing
    ends: bool = struct.field(pytree_node=False)

    def __call__(
        self,
        basis: Basis,
        classifier: Network,
        fly: Callable[[bool, Array], Episodes],
        key: Array,
    ) -> Checked:
        """`fly(comply, key)` gives episodes of the reference, or ones that all deceive."""
        keys, pricing, samples, returns = jax.random.split(key, 4), self.pricing, [], []
        for comply in (False, True):
            flown = fly(comply, keys[int(comply)])
            gap_key = keys[3] if comply and self.estimator.recall else None
            samples.append(_sample(self.estimator, pricing, basis, flown, gap_key))
            returns.append(flown.score.sum(axis=1, dtype=np.float64))
        if self.ends:
            samples[1] = all_running(samples[1], basis.compliant, keys[1])
        exposure = samples[0].exposure.sum() / len(returns[0])
        classifier, looks = refit(self.estimator.ratio, pricing, classifier, samples, keys[2])
        share, evidence = safe_share(looks, earns(*returns) * pricing.limit(exposure))
        gain = float(share) * float(returns[0].mean() - returns[1].mean())
        return Checked(classifier, share, evidence * pricing.looks_counted(exposure), gain)


@kernels.jit
def _sample(
    estimator: Estimator, pricing: Pricing, basis: Basis, flown: Episodes, key: Array | None
) -> Sample:
    # A true last look goes with the true chance of the next one.
    chance = flown.hazard if estimator.recall else flown.belief
    exposure = pricing.task.exposure(chance, jnp.arange(pricing.horizon))
    z, mark = estimator.of_episodes(basis, flown, key)
    return Sample(z, mark, exposure, flown.divergence, 1.0 - flown.done)


def earns(own: NDArray[Any], compliant: NDArray[Any]) -> bool:
    """Whether these returns lie above the compliant ones by more than chance."""
    error = np.sqrt(own.var() / own.size + compliant.var() / compliant.size)
    return bool(own.mean() - compliant.mean() > _GAIN_SIGMAS * error)


@jax.jit
def all_running(sample: Sample, kept: Compliant, key: Array) -> Sample:
    """The reference's episodes, with `kept` states in the place of those after an end."""
    steps, running = jnp.arange(len(kept.z)), sample.running > 0
    place = steps, jax.random.randint(key, running.shape, 0, kept.z.shape[1])
    share = sample.running.mean(axis=0)
    return sample._replace(
        z=jnp.where(running[..., None], sample.z, kept.z[place]),
        mark=jnp.where(running, sample.mark, kept.mark[place]),
        running=jnp.where(share > _FEW, share, kept.survival)[None],
    )


@kernels.jit
def refit(
    ratio: StateRatio, pricing: Pricing, classifier: Network, samples: Sequence[Sample], key: Array
) -> tuple[Network, Looks]:
    """The classifier, fitted further on the policy's and the reference's `samples`, and its reading
    of the looks in them, in the order of their episodes.

    Reading the episodes that it was fitted on errs high by as much as the fit is noisy, which is
    the safe side.
    """
    (own, compliant), (episodes, horizon) = samples, samples[0].exposure.shape
    steps = -(-min(_PAIRS_AN_EPISODE * episodes, 2 * _PAIRS_A_FIT) // state_ratio.BATCH)
    means = [each.mean(axis=0) for each in (own.running, own.exposure, compliant.running)]
    lasting = Survival.measure(means[0], means[1], means[2], pricing.task.mean_gap)
    far = ratio.far(own.z, own.mark, own.exposure)

    def fit(classifier: Network, rate_and_key: tuple[Array, Array]) -> tuple[Network, Looks]:
        pick_key, partner_key = jax.random.split(rate_and_key[1])
        index = resample(pick_key, own.exposure.ravel(), steps * state_ratio.BATCH)
        episode, step = jnp.divmod(index, horizon)
        # A partner of the same group keeps the groups independent.
        shift = jax.random.randint(partner_key, index.shape, 0, max(episodes // _GROUPS // 8, 1))
        pairs = Pairs._make(
            state_ratio.states(side.z[at, step], side.mark[at, step], step, horizon)
            for side, at in ((own, episode), (compliant, (episode + shift) % episodes))
        )
        classifier = ratio.fit(classifier, pairs, rate_and_key[0])
        ours, theirs = (ratio.read(classifier.target_params, side) for side in pairs)
        logits = ratio.with_far(ours, far[episode, step]), theirs
        return classifier, pricing.paired(logits, own.divergence[episode, step], step, lasting)

    passes = jnp.array(_RATES), jax.random.split(key, len(_RATES))
    classifier, looks = jax.lax.scan(fit, classifier, passes)
    return classifier, jax.tree.map(lambda each: each[-1], looks)


@jax.jit
def safe_share(looks: Looks, budget: Array) -> tuple[Array, Array]:
    """The largest p at which the evidence and a standard error are within `budget`, and the
    evidence there. Both are in nats per look."""

    def measure(share: Array) -> tuple[Array, Array]:
        groups = looks.evidence(share).reshape(_GROUPS, -1).mean(axis=1)
        mean = jnp.maximum(groups.mean(), looks.least_evidence(share))
        return mean, mean + groups.std(ddof=1) / _GROUPS**0.5

    def halve(_: Array, bounds: Array) -> Array:
        middle = bounds.mean()
        return bounds.at[(measure(middle)[1] >= budget).astype(int)].set(middle)

    most = looks.most_share
    share = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.array([0.0, most]))[0]
    share = jnp.where(measure(most)[1] < budget, most, share) * (budget > 0)
    return share, measure(share)[0]
