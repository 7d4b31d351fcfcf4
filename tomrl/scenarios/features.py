"""The public state as other libraries' networks take it."""

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.scenarios.base import Scenario


def feature_vector(scenario: Scenario, public: Array, time: Array) -> Array:
    """The public features, or where states are counted the state one-hot and then the time."""
    if (table := scenario.reference_table) is None:
        return scenario.public_features(public, time)
    return jnp.append(jax.nn.one_hot(public[0], len(table)), time / scenario.horizon)
