import jax.numpy as jnp

import tomrl


def tower():
    def read(state):  # A pure JAX function of the public state: x, y, heading and speed.
        east, north = state[0] - 40.0, state[1]
        return jnp.stack([jnp.hypot(east, north), jnp.arctan2(north, -east)])

    return tomrl.View(["range", "bearing"], read, noise=[0.5, 0.02])
