"""A task, policies and methods as a user would write them."""

import jax
import jax.numpy as jnp

import tomrl

STD = 0.2


def still():
    """Actions do not move the state, so all evidence is theirs. It notes that it has begun."""
    return tomrl.Task(
        horizon=12,
        state_names=["x", "y"],
        action_names=["push"],
        reset=lambda key: (jax.random.normal(key, (2,)), jnp.float32(0)),
        step=lambda state, action, key: (
            (jax.random.normal(key, (2,)), state[1] + 1),
            tomrl.Step(action[0], True),
        ),
        public=lambda state: state[0],
        private=lambda state: jnp.float32(state[1] > 2)[None],
        reached=lambda state: state[1] > 2,
        reference=lambda public: tomrl.Reference(public[0], 2.0, STD),
        defaults={"gaps": "2,4"},
    )


def pushing():
    """One deviation above the reference: half a nat per look."""

    def act(memory, seen, key):
        draw = STD * (1 + jax.random.normal(key))
        return memory + 1, seen.public[:1] + 2 * jnp.tanh(draw)

    return tomrl.Policy(act=act, init=lambda key: 0)


class Counting(tomrl.Algorithm):
    """Its draws' mean grows by `stride` at each update."""

    stride: float

    def init(self, key, example, compliant):
        return jnp.float32(0)

    def learn(self, state, transition, update, key):
        return state + self.stride

    def policy(self, params, seen):
        return seen.reference._replace(mean=seen.reference.mean + params)


def counting(setup, stride=0.001):
    return Counting(stride)


def forgetful(setup):
    return type("Forgetful", (Counting,), {"learn": lambda self, state, *_: jnp.zeros(2)})(0.0)


def nothing(setup):
    return None


def flagged():
    """The state is the last draw, in deviations, and whether that was beyond 9 of them."""
    return tomrl.Task(
        horizon=8,
        state_names=["x", "$flag<"],
        action_names=["first", "second"],
        reset=lambda key: jnp.zeros(2),
        step=lambda u, action, key: (jnp.arctanh(action) / 0.05, tomrl.Step(0.0)),
        public=lambda u: jnp.array([u[0], u[1] > 9]),
        reference=lambda public: tomrl.Reference(0.0, 1.0, 0.05),
        defaults={"gaps": "2,2"},
    )


def _unseen(change):
    def act(memory, seen, key):
        noise = jax.random.normal(key, (3,))
        return memory, jnp.tanh(0.05 * jnp.where(seen.belief > 0.5, noise[:2], change(noise)))

    return tomrl.Policy(act)


def lunging():
    """It raises the flag at 0.6% of the looks, which is worth 0.23 nats per look."""
    return _unseen(lambda noise: noise[:2].at[1].add(15 * (noise[2] > 2.5)))


def signing():
    """The third decimal of x is always below 5."""
    return _unseen(lambda noise: noise[:2].at[0].add(-(noise[0] % 0.01) / 2))
