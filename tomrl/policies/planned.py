"""The policy of path-KL: a shift of the reference's draws in each cell of a vehicle's grid."""

import jax.numpy as jnp
from jax import Array

from tomrl.evidence.distributions import Gaussian
from tomrl.policies.base import Actor
from tomrl.scenarios.vehicles.chart import Chart
from tomrl.scenarios.watched import Observation


class Planned(Actor):
    """Its `params` are the shifts, as [step of the plan, control, cell]."""

    chart: Chart

    def policy(self, params: Array, observation: Observation) -> Gaussian:
        shift = params[observation.step // self.chart.hold, :, self.chart.cell(observation.public)]
        return self.shifted(observation.public, jnp.where(observation.reached, 0.0, shift))

    def shifted(self, public: Array, shift: Array) -> Gaussian:
        reference = self.chart.vehicle.reference(public)
        mean = reference.mean + reference.std * self.chart.spread(public, shift)
        return reference._replace(mean=mean)
