"""tomrl's `selfish`, under the same clock."""

import functools

import jax

from benchmarks.peers.job import EPISODES, Clock, Job
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.stored import make_trainer
from tomrl.policies import rollouts
from tomrl.training import devices
from tomrl.training.learners import Learners


def train(job: Job, clock: Clock) -> None:
    config = Config.create(dict(job.flags, scenario="marine", method="selfish", seed=job.seed))
    devices.start_for([config.settings])
    learners = Learners([make_trainer(config)])
    while learners.update < config.settings.updates:
        learners.advance(learners.update + job.stretch)
        clock.lap(functools.partial(_success, learners))


def _success(learners: Learners) -> float:
    """Of the policy that would be deployed now."""
    learners.collect()
    run, key = learners.trainers[0].trained(), jax.random.key(learners.update)
    actor = run.env, run.actor, run.deployed(0), run.env.timetable.after
    return float(rollouts.record(*actor, False, EPISODES, key, False).success.any(axis=1).mean())
