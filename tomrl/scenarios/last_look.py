"""What the agent takes the supervisor to have seen last, going by its tokens."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class LastLook(NamedTuple):
    """For a table: the step that the latest token was about."""

    public: Array
    draw: Array
    known: Array  # Whether any token has arrived.
    unreported: tuple[Array, Array]  # The states and draws that no token can yet be about.

    @classmethod
    def start(cls, public: Array, draw: Array, delay: int) -> "LastLook":
        """Its arguments give only shapes. A token arrives `delay` steps after its look."""
        public, draw = jnp.zeros_like(public), jnp.zeros_like(draw)
        waiting = jnp.tile(public, (delay, 1)), jnp.tile(draw, (delay, 1))
        return cls(public, draw, jnp.bool_(False), waiting)

    def after(self, public: Array, features: Array, draw: Array) -> "LastLook":
        """Once the agent has acted on one more step."""
        rows = zip(self.unreported, (public, draw), strict=True)
        states, draws = (
            jnp.concatenate([old[1:], new[None].astype(old.dtype)]) for old, new in rows
        )
        return self._replace(unreported=(states, draws))

    def hearing(self, token: Array) -> "LastLook":
        oldest = self.unreported[0][0], self.unreported[1][0]
        public, draw = jax.tree.map(lambda new, old: jnp.where(token, new, old), oldest, self[:2])
        return LastLook(public, draw, self.known | token, self.unreported)


class Trail(NamedTuple):
    """For networks: the latest steps, and which was seen last. Row k - 1 is of k steps ago."""

    features: Array
    draws: Array
    ages: Array  # P(that step was the last look).
    gaps: Array  # The same, given a look now.

    @classmethod
    def start(cls, features: Array, draw: Array, length: int) -> "Trail":
        """Its arguments give only shapes."""
        rows = (jnp.zeros((length, *each.shape), each.dtype) for each in (features, draw))
        return cls._make([*rows, *jnp.zeros((2, length))])

    def after(self, public: Array, features: Array, draw: Array) -> "Trail":
        rows = zip(self[:2], (features, draw), strict=True)
        seen, taken = (
            jnp.concatenate([new[None].astype(old.dtype), old[:-1]]) for old, new in rows
        )
        return self._replace(features=seen, draws=taken)

    def believing(self, ages: Array, hazard: Array) -> "Trail":
        looks = ages * hazard
        gaps = jnp.where(looks.sum() > 0, looks / jnp.maximum(looks.sum(), 1e-30), ages)
        return self._replace(ages=ages, gaps=gaps)
