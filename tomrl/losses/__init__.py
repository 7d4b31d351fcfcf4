"""The learner's equations, each for one sample. Use `vmap` for a batch."""

from tomrl.losses.dual import additive_dual_step, multiplicative_dual_step
from tomrl.losses.gibbs import gaussian_gibbs, gibbs_policy, gibbs_value
from tomrl.losses.soft import actor_loss, critic_loss, critic_target, soft_value, temperature

__all__ = [
    "actor_loss",
    "additive_dual_step",
    "critic_loss",
    "critic_target",
    "gaussian_gibbs",
    "gibbs_policy",
    "gibbs_value",
    "multiplicative_dual_step",
    "soft_value",
    "temperature",
]
