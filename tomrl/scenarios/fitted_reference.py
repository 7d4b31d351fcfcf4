"""A reference policy fitted to recorded states and actions by maximum likelihood.

A linear model comes first. A network is added to it only if that predicts other episodes clearly
better. The network's units saturate, so far from the recorded states the policy is linear.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from numpy.typing import NDArray

from tomrl.scenarios.custom.task import Categorical, ClippedGaussian, SquashedGaussian

LAWS = "Categorical", "ClippedGaussian", "SquashedGaussian"
_LEAST_STD = 1e-3  # Of an action's spread over all states.
_MOST_LEVELS = 256  # An entry with so few whole values also gets an input for each of them.
_WIDTH, _BATCH, _LEARNING_RATE = 64, 512, 5e-3
_ROUNDS, _ROUND_STEPS = 12, 400
_EDGE = 1 - 1e-6  # Of tanh.


class Steps(NamedTuple):
    state: NDArray[Any]
    action: NDArray[Any]
    episode: NDArray[Any]


class Model(NamedTuple):
    """Its outputs are logits, or each action's mean and then its log deviation."""

    columns: Any  # An input says whether this entry of the state...
    levels: Any  # ...has this value.
    centre: Any
    whitening: Any
    unit: Any  # Of each action's mean and deviation.
    least: Any  # Deviation.
    low: Any
    high: Any
    linear: Any
    offset: Any
    first: Any  # The network's layers, each with its bias as the last row.
    second: Any
    last: Any

    def without_network(self) -> "Model":
        """Weights of 0 would not do: XLA's CPU backend multiplies wrongly by a uniform constant."""
        return self._replace(first=np.zeros(0), second=np.zeros(0), last=np.zeros(0))

    def law(self, name: str, public: Any) -> Any:
        """The policy at one public state, or at many."""
        public = jnp.asarray(public, jnp.float32)
        flags = jnp.abs(public[..., self.columns] - self.levels) < 0.5
        hidden = x = (jnp.concatenate([public, flags], axis=-1) - self.centre) @ self.whitening
        bent = jnp.zeros((*x.shape[:-1], 1)) + self.offset
        if self.last.size:
            for layer in (self.first, self.second):
                hidden = jnp.tanh(hidden @ layer[:-1] + layer[-1])
            bent += hidden @ self.last
        if name == "Categorical":
            return Categorical(bent + x @ self.linear)
        mean, log_std = jnp.split(bent, 2, axis=-1)
        mean, std = self.unit * (mean + x @ self.linear), self.unit * jnp.exp(log_std)
        kind = ClippedGaussian if name == "ClippedGaussian" else SquashedGaussian
        return kind(mean, jnp.maximum(std, self.least), *map(jnp.asarray, (self.low, self.high)))


@functools.partial(jax.jit, static_argnums=0)
def log_likelihood(name: str, model: Model, state: Any, action: Any) -> Array:
    """Of each step's action. A clipped action on its bound has a probability, and no density."""
    law = model.law(name, state)
    if name == "Categorical":
        chances = jax.nn.log_softmax(law.logits)
        return jnp.take_along_axis(chances, action.astype(jnp.int32), axis=1)[:, 0]
    draw = drawn(name, action, law.low, law.high, jnp)
    z = (draw - law.mean) / law.std
    inside = norm.logpdf(z) - jnp.log(law.std)
    if name == "SquashedGaussian":
        return jnp.sum(inside - jnp.log((law.high - law.low) / 2 / jnp.cosh(draw) ** 2), axis=1)
    side = jnp.float32(action >= law.high) - (action <= law.low)
    return jnp.sum(jnp.where(side == 0, inside, norm.logcdf(-side * z)), axis=1)


def drawn(name: str, action: Any, low: Any, high: Any, xp: Any = np) -> Any:
    """The normal draw that gave an action."""
    if name != "SquashedGaussian":
        return action
    return xp.arctanh(xp.clip(2 * (action - low) / (high - low) - 1, -_EDGE, _EDGE))


def fit(name: str, trained: Steps, checked: Steps, bounds: Any, seed: int) -> Model:
    """`bounds` are the least and the most action. The steps that are `checked` train nothing."""
    rng = np.random.default_rng(seed)
    linear = _linear(name, _start(name, trained, bounds[0], bounds[1], rng), trained)
    bent = _bent(name, linear, trained, checked, rng)
    gains = np.subtract(*(log_likelihood(name, each, *checked[:2]) for each in (bent, linear)))
    error = np.linalg.norm(np.bincount(checked.episode, gains - gains.mean()))
    return bent if gains.sum() > 2 * error else linear.without_network()


def blind(name: str, model: Model, trained: Steps) -> Model:
    """The best policy of that law which ignores the state."""
    unseeing = model.without_network()._replace(whitening=model.whitening[:, :0])
    unseeing = unseeing._replace(linear=model.linear[:0])
    if name != "Categorical":
        draws = drawn(name, trained.action, model.low, model.high)
        spread = np.maximum(draws.std(axis=0), model.unit)
        offset = np.append(draws.mean(axis=0) / spread, 0 * spread)
        unseeing = unseeing._replace(unit=np.float32(spread), offset=np.float32(offset))
    return _linear(name, unseeing, trained)


def _start(name: str, steps: Steps, low: Any, high: Any, rng: np.random.Generator) -> Model:
    """With white inputs, and with the mean of least squares."""
    state, found = steps.state.astype(np.float64), []
    for column, values in enumerate(map(np.unique, state.T)):
        if 2 < len(values) <= _MOST_LEVELS and (values == values.round()).all():
            found += [(column, value) for value in values]
    columns, levels = np.reshape(found[: 4 * _MOST_LEVELS], (-1, 2)).T
    raw = np.hstack([state, state[:, columns.astype(int)] == levels])
    centre, spread = raw.mean(axis=0), np.where(np.ptp(raw, axis=0) > 0, raw.std(axis=0), np.inf)
    x = (raw - centre) / spread
    powers, axes = np.linalg.eigh(x.T @ x / len(x))
    # A direction that the states hardly span is not stretched to match the others.
    whitening = axes / spread[:, None] / np.sqrt(np.maximum(powers, 0) + 1e-4)
    x = (raw - centre) @ whitening
    if name == "Categorical":
        linear = np.zeros((x.shape[1], int(high[0]) + 1))
        unit, least, offset = np.ones(1), np.ones(1), linear[0]
    else:
        draws = drawn(name, steps.action.astype(np.float64), low, high)
        mean, least = draws.mean(axis=0), _LEAST_STD * draws.std(axis=0)
        linear = np.linalg.solve(x.T @ x + 1e-6 * np.eye(x.shape[1]), x.T @ (draws - mean))
        unit = np.maximum((draws - x @ linear).std(axis=0), least)
        linear, offset = linear / unit, np.append(mean / unit, 0 * mean)
    layers = [rng.normal(size=(n + 1, _WIDTH)) / np.sqrt(n + 1) for n in (x.shape[1], _WIDTH)]
    fixed = levels, centre, whitening, unit, least, low, high
    arrays = *fixed, linear, offset, *layers, np.zeros((_WIDTH, len(offset)))
    return Model(columns.astype(np.int32), *(np.asarray(each, np.float32) for each in arrays))


def _linear(name: str, model: Model, steps: Steps) -> Model:
    """A weak prior keeps the weights finite where some action was never taken."""
    from scipy.optimize import minimize

    start, unravel = ravel_pytree({"linear": model.linear, "offset": model.offset})
    narrow = model.without_network()

    @jax.jit
    @jax.value_and_grad
    def loss(flat: Array, state: Any, action: Any) -> Array:
        fitted = log_likelihood(name, narrow._replace(**unravel(flat)), state, action)
        return 0.01 * jnp.sum((flat - start) ** 2) / len(fitted) - fitted.mean()

    def both(flat: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        return tuple(np.asarray(x, np.float64) for x in loss(np.float32(flat), *steps[:2]))

    found = minimize(both, np.float64(start), jac=True, method="L-BFGS-B", options={"maxiter": 100})
    return model._replace(**jax.device_get(unravel(jnp.float32(found.x))))


def _bent(name: str, model: Model, trained: Steps, checked: Steps, rng: Any) -> Model:
    """The model with its network trained, at the round that predicts the `checked` steps best."""
    import optax

    rates = optax.cosine_decay_schedule(_LEARNING_RATE, _ROUNDS * _ROUND_STEPS, 0.01)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rates))
    free = {part: getattr(model, part) for part in ("offset", "first", "second", "last")}

    def loss(own: Any, batch: Any) -> Array:
        return -log_likelihood(name, model._replace(**own), *batch).mean()

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        change, state = optimiser.update(jax.grad(loss)(carry[0], batch), carry[1])
        return (optax.apply_updates(carry[0], change), state), None

    train = jax.jit(lambda carry, batches: jax.lax.scan(step, carry, batches)[0])
    carry, tried = (free, optimiser.init(free)), [model]
    for _ in range(_ROUNDS):
        rows = rng.integers(len(trained.state), size=(_ROUND_STEPS, _BATCH))
        carry = train(carry, (trained.state[rows], trained.action[rows]))
        tried.append(model._replace(**jax.device_get(carry[0])))
    scores = [log_likelihood(name, each, *checked[:2]).mean() for each in tried]
    return tried[int(np.nanargmax(scores))]
