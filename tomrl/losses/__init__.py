"""The learner's equations, each for one sample. Use `vmap` for a batch."""

from tomrl.losses.dual import additive_dual_step, logarithmic_dual_step, multiplicative_dual_step
from tomrl.losses.gibbs import gaussian_gibbs, gibbs_policy, gibbs_value
from tomrl.losses.policy_gradient import generalised_advantage
from tomrl.losses.soft import (
    actor_loss,
    critic_loss,
    critic_target,
    departure,
    soft_value,
    temperature,
)

__all__ = [
    "actor_loss",
    "additive_dual_step",
    "critic_loss",
    "critic_target",
    "departure",
    "gaussian_gibbs",
    "generalised_advantage",
    "gibbs_policy",
    "gibbs_value",
    "logarithmic_dual_step",
    "multiplicative_dual_step",
    "soft_value",
    "temperature",
]
