"""Traces the whole acting step into one ONNX model that checks itself."""

import hashlib
import json
import logging
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from tomrl.errors import NumericalError, TomrlError, require
from tomrl.evidence.distributions import Gaussian
from tomrl.policies.acting import Acting, Memory
from tomrl.runtime import seal
from tomrl.runtime.exported import INPUTS, OUTPUTS, ExportedPolicy

WEIGHTS = "weights"  # A further input, whose default is in the file.
_RECORDS = 64
_OPSET = 21
_NOISE_SHARE = 0.02  # Of the reference's deviation. A shift of this much is worth 0.0002 nats.
_ROUNDING = 4 * np.finfo(np.float32).eps


def to_onnx(acting: Acting, facts: Mapping[str, Any]) -> bytes:
    """The sealed file. `facts` join its metadata."""
    onnx, scenario = require("onnx", "export"), acting.env.scenario
    start, pack, unpack = _packing(acting)
    learns = getattr(acting.actor, "learns_online", False)  # Only then can weights be replaced.
    weights, unravel = ravel_pytree(acting.deployed.policy["actor"] if learns else [])

    def step(memory: Array, state: Array, token: Array, noise: Array, *given: Array) -> Any:
        own = acting
        if given:
            policy = acting.deployed.policy | {"actor": unravel(given[0])}
            own = acting.replace(deployed=acting.deployed._replace(policy=policy))
        following, action, belief, done = own.act(unpack(memory), state, token[0], noise)
        return pack(following), action, belief[None], done[None].astype(jnp.float32)

    inputs = dict(zip(INPUTS, (start, *_blank_inputs(acting)), strict=True))
    inputs["token"] = inputs["token"][None]
    model = _convert(step, inputs | ({WEIGHTS: weights} if learns else {}))
    if learns:
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(weights), WEIGHTS))
    complying = acting.start()._replace(deceives=jnp.bool_(False))
    metadata = {
        **facts,
        "state_names": scenario.state_names,
        "action_names": scenario.action_names,
        "horizon": scenario.horizon,
        "weight_count": weights.size,
        "weight_digest": digest(weights),
        "start_memory": start.tolist(),
        # Where the memory holds the episode's coin, if the policy tosses one.
        "coin": np.flatnonzero(pack(complying) != start).tolist(),
        "silence": acting.silence._asdict(),
        **_records(acting),
        "format": seal.FORMAT,
    }
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    content = seal.seal(model.SerializeToString())
    if not (error := ExportedPolicy(content).replay_error()) <= 1:
        raise NumericalError(
            f"the export is off the trained policy by {error:.2g} times the tolerance, which is "
            f"{_NOISE_SHARE:.0%} of the reference's noise, so none is written. ONNX computes some "
            "operation of the scenario differently; `tomrl.load` still runs the policy."
        )
    return content


def digest(actor: Any) -> str:
    """Of its weights, as the model's `weights` input holds them."""
    return hashlib.sha256(np.asarray(ravel_pytree(actor)[0], "<f4").tobytes()).hexdigest()[:16]


def _blank_inputs(acting: Acting) -> tuple[Array, Array, Array]:
    scenario = acting.env.scenario
    sizes = len(scenario.state_names), (), len(scenario.action_names) + 1
    state, token, noise = (jnp.zeros(size) for size in sizes)
    return state, token, noise


def _packing(acting: Acting) -> tuple[Array, Callable[[Memory], Array], Callable[[Array], Memory]]:
    """The first memory as one vector, and the ways there and back.

    What a step hands on untouched, such as the rest of a simulator's state, is left out.
    """
    start = acting.start()
    leaves, tree = jax.tree.flatten(start)
    traced = jax.make_jaxpr(lambda *inputs: acting.act(*inputs)[0])(start, *_blank_inputs(acting))
    ends = zip(traced.jaxpr.invars, traced.jaxpr.outvars, leaves, strict=False)
    moving = [i for i, (old, new, leaf) in enumerate(ends) if old is not new and leaf.size]
    edges = np.cumsum([0, *(leaves[i].size for i in moving)]).tolist()

    def pack(memory: Memory) -> Array:
        parts = jax.tree.leaves(memory)
        return jnp.concatenate([parts[i].astype(jnp.float32).reshape(-1) for i in moving])

    def unpack(vector: Array) -> Memory:
        parts = list(leaves)
        for i, low, high in zip(moving, edges, edges[1:], strict=False):
            parts[i] = vector[low:high].reshape(leaves[i].shape).astype(leaves[i].dtype)
        return Memory(*jax.tree.unflatten(tree, parts))

    return pack(start), pack, unpack


def _convert(step: Callable[..., Any], inputs: Mapping[str, Array]) -> Any:
    """Flax and NumPy calls are first traced down to primitives, which convert most reliably."""
    traced = jax.jit(step).trace(*inputs.values()).jaxpr
    logging.disable(logging.WARNING)
    try:
        return require("jax2onnx", "export").to_onnx(
            jax.extend.core.jaxpr_as_fun(traced),
            list(inputs.values()),
            model_name="tomrl_policy",
            opset=_OPSET,
            input_names=list(inputs),
            output_names=list(OUTPUTS),
        )
    except NotImplementedError as error:
        raise TomrlError(f"the scenario uses an operation that has no ONNX form: {error}") from None
    except (ImportError, AttributeError) as error:
        raise TomrlError(
            f"jax2onnx does not work with JAX {jax.__version__}: {error}. Installing tomrl's "
            "[export] extra brings versions that work together."
        ) from None
    finally:
        logging.disable(logging.NOTSET)


def _records(acting: Acting) -> dict[str, Any]:
    """The start of one simulated episode, and how far each of its actions may be off.

    A record is the state, token and noise, then the action and b̂.
    """
    steps = min(_RECORDS, acting.env.scenario.horizon)
    *columns, tolerances = [np.asarray(column)[:steps].tolist() for column in _episode(acting)]
    return {"records": [list(row) for row in zip(*columns, strict=True)], "tolerances": tolerances}


def _tolerance(reference: Any, action: Array) -> Array:
    """A choice among actions, which is a whole number, must be the very same."""
    deviation = reference.std * jnp.abs(reference.span) if isinstance(reference, Gaussian) else 1.0
    return jnp.asarray(_NOISE_SHARE * deviation + _ROUNDING * jnp.abs(action))


@jax.jit
def _episode(acting: Acting) -> tuple[Array, ...]:
    env, keys = acting.env, jax.random.split(jax.random.key(0), 2 + _RECORDS)

    def step(carry: tuple[Any, ...], key: Array) -> tuple[Any, tuple[Array, ...]]:
        state, memory, watch, token = carry
        noise_key, step_key = jax.random.split(key)
        public = env.scenario.public(state)
        noise = jax.random.normal(noise_key, _blank_inputs(acting)[2].shape)
        time, done = memory.time, jnp.bool_(False)
        memory, action, belief, _ = acting.act(memory, public, token, noise)
        watch, look = env.supervisor.step(watch, env.channel, public, action, done, time)
        following = env.scenario.step(state, action, step_key)[0]
        tolerance = _tolerance(env.scenario.reference(public), action)
        record = public, token, noise, action, belief, tolerance
        return (following, memory, watch, jnp.float32(look.token)), record

    start = env.scenario.reset(keys[1]), acting.start(), env.watch(env.timetable.after, keys[0])
    return jax.lax.scan(step, (*start, jnp.float32(0)), keys[2:])[1]
