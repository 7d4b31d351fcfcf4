"""Stored policies whose network has a dead zone in the place of a gate. No learner makes them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from tomrl import skip_network
from tomrl.policies.whitened import Whitened

_LEAK = 0.05  # What is left of an output inside the zone.


class DeadZone(Whitened):
    def output(self, network: Any, inputs: Array) -> Array:
        """Small outputs shrink. If the zone has a rate of fading, none does during a large move."""
        output = skip_network.apply(network, inputs)
        zone, fading = jnp.split(network["dead_zone"][0], [1])
        calm = jnp.exp(-fading.sum() * jnp.sum(output**2, axis=-1, keepdims=True) ** 2)
        return jnp.asarray(output - (1 - _LEAK) * calm * zone * jnp.tanh(output / (zone + 1e-6)))
