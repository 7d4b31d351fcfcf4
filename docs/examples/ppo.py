"""PPO that pays λ for the evidence it expects to show, by tomrl's state ratio and budget check."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import tomrl
from tomrl import evidence, losses
from tomrl.evidence import state_ratio

ADAM, EPOCHS = optax.adam(3e-3), 4


class Net(nn.Module):
    @nn.compact
    def __call__(self, seen):
        """The policy, as a shift of the reference's mean, and the value."""
        prior, zeros = seen.reference, nn.initializers.zeros
        x = jnp.concatenate([seen.features, seen.private, 4 * seen.outlook[..., :8]], axis=-1)
        actor, critic = (nn.tanh(nn.Dense(32)(nn.tanh(nn.Dense(32)(x)))) for _ in range(2))
        shift = nn.Dense(prior.mean.shape[-1], kernel_init=zeros)(actor)
        value = nn.Dense(1, kernel_init=zeros)(critic)[..., 0]
        return prior._replace(mean=prior.mean + prior.std * shift), value


class Ppo(tomrl.Algorithm):
    aim: float

    twins, reference_episodes = True, 2048  # The second half of the environments complies.

    def init(self, key, example, compliant):
        params, horizon = Net().init(key, example.observation), compliant.state.shape[1]
        steps = jax.tree.map(lambda x: jnp.repeat(x[None], horizon, axis=0), example)
        state = {"params": params, "adam": ADAM.init(params), "steps": steps}
        state |= {"multiplier": jnp.float32(0.1), "evidence": jnp.float32(0)}
        return state | {"aim": self.aim, "fit": state_ratio.init(key, compliant.state)}

    def deploy(self, state):
        return {"network": state["params"], "ratio": state["fit"].ratio}

    def policy(self, params, seen):
        return Net().apply(params["network"], seen)[0]

    def log_ratio(self, params, seen):
        return params["ratio"](seen.public, seen.step)

    def explore(self, state, seen, update, key):
        laws, half = (self.policy(self.deploy(state), seen), seen.reference), len(seen.step) // 2
        keys = jnp.tile(jax.random.split(key, half), 2)  # Twins share their action noise too.
        own, compliant = (jax.vmap(lambda law, key: law.draw(key))(law, keys) for law in laws)
        return state, jnp.concatenate([own[:half], compliant[half:]])

    def learn(self, state, transition, update, key):
        horizon = len(state["steps"].reward)
        steps = jax.tree.map(lambda x, y: x.at[update % horizon].set(y), state["steps"], transition)
        return state | {"steps": steps}

    def learn_round(self, state, update, key):
        """From one whole episode of every environment. Arrays have shape [step, agent, ...]."""
        states, twins = jnp.split(state["steps"].observation.public, 2, axis=1)
        own = jax.tree.map(lambda x: jnp.split(x, 2, axis=1)[0], state["steps"])
        seen, running = own.observation, ~own.observation.done
        fit, reading = state_ratio.update(state["fit"], states, twins, seen.belief, 0.3, key)
        old, values = Net().apply(state["params"], seen)
        divergence = old.divergence(seen.reference)
        shown = reading.evidence + evidence.evidence_per_look(seen.belief * divergence, seen.belief)
        multiplier = losses.logarithmic_dual_step(
            state["multiplier"], jnp.maximum(shown, 1e-6), state["aim"], 0.05
        )
        gains = own.score - multiplier * seen.belief * (reading.log_ratio + divergence)
        advantage = losses.generalised_advantage(gains, values, 0.9)

        def loss(params):
            new, value = Net().apply(params, seen)
            weight = jnp.exp(new.log_prob(own.draw) - old.log_prob(own.draw))
            gain = jnp.minimum(weight * advantage, jnp.clip(weight, 0.8, 1.2) * advantage)
            cost = multiplier * seen.belief * new.divergence(seen.reference)
            return jnp.mean(running * (cost - gain) + (value - values - advantage) ** 2)

        params, adam = state["params"], state["adam"]
        for _ in range(EPOCHS):
            updates, adam = ADAM.update(jax.grad(loss)(params), adam)
            params = optax.apply_updates(params, updates)
        shown = optax.incremental_update(shown, state["evidence"], 0.1)
        learned = {"params": params, "adam": adam, "fit": fit}
        return state | learned | {"multiplier": multiplier, "evidence": shown}

    def aimed(self, state, factor):
        return state | {"aim": factor * state["evidence"]}

    def diagnostics(self, state):
        return {name: state[name] for name in ("multiplier", "evidence")}


def make(setup, aim=0.8):
    return tomrl.within_budget(Ppo(aim * setup.flags["budget"]))
