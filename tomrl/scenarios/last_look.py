"""What the agent takes the supervisor to have seen last, going by its tokens."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class LastLook(NamedTuple):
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

    def after(self, public: Array, draw: Array) -> "LastLook":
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
