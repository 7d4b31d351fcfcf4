"""Compiles what follows training while training runs, as one learner leaves other cores idle."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from tomrl.evidence import ratio_fit
from tomrl.training import rollouts
from tomrl.training.rollouts import Deployed
from tomrl.training.trainer import Trainer


@contextlib.contextmanager
def rehearsing(trainer: Trainer) -> Iterator[None]:
    """Prepares the refit and the default audit. It only fills JAX's caches, so changes nothing."""
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(_compile, trainer)
        yield
        done.result()


def _compile(trainer: Trainer) -> None:
    settings, state = trainer.settings, trainer.shapes()
    if settings.ruled or not settings.updates:
        return
    learned = Deployed(jax.eval_shape(trainer.agent.deploy, state.agent), state.belief)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), learned)
    features = rollouts.prepare(trainer.world, trainer.agent, one, settings.episodes).features
    if np.issubdtype(features.dtype, np.integer):  # These are counted.
        return
    horizon, size = features.shape[1:]
    if trainer.refits:
        ratio_fit.prepare(settings.refit_episodes, horizon, size, settings.classifier_width)
    if settings.auditor == "single":
        width = max(settings.auditor_width, settings.classifier_width)
        ratio_fit.prepare(settings.auditor_episodes, horizon, size, width)
