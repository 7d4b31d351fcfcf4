import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import rel_entr
from scipy.stats import norm

import tomrl
from tomrl.errors import InputError
from tomrl.scenarios.custom.dynamics import Custom
from tomrl.scenarios.custom.task_check import check_task

WALK = tomrl.Task(
    horizon=20,
    state_names=["x"],
    action_names=["move"],
    reset=lambda key: jnp.full(1, 3.0),
    step=lambda x, action, key: (x + action, tomrl.Step(1.0)),
    public=lambda x: x,
    reference=lambda x: tomrl.Reference(0.0, 1.0, 0.1),
    discount=0.5,
)


def test_a_sound_task_passes_with_its_figures():
    trial = check_task(WALK)
    assert (trial.score, trial.success) == pytest.approx((2, 0), abs=1e-5)
    assert [*trial.centre, *trial.scale] == pytest.approx([3, 0.1 * 9.5**0.5], abs=0.08)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 0}, "horizon is 0"),
        ({"state_names": "x"}, "list of names"),
        ({"public": lambda x: x[0]}, r"public gives shape \(\); .* shape \(1,\)"),
        ({"public": lambda x: x if x > 0 else -x}, r"public cannot be traced.*test_task.py, line"),
        ({"public": lambda x: np.sin(x)}, "public cannot be traced"),
        ({"reset": lambda key: 1 / 0}, "reset failed. ZeroDivisionError"),
        ({"reference": lambda x: x}, "must return a tomrl.Reference"),
        ({"reference": lambda x: tomrl.Reference(jnp.zeros(2), 1, 1)}, "centre gives shape"),
        ({"reference": lambda x: tomrl.Reference(0.0, 1.0, 0.0)}, "std.* lacks support"),
        (
            {"reference": lambda x: tomrl.SquashedGaussian(0.0, 1.0, 2.0, 1.0)},
            "high above low.*infinite",
        ),
        (
            {"reference": lambda x: tomrl.SquashedGaussian(jnp.log(-x), 1.0, 0, 1)},
            "mean.* not finite",
        ),
        ({"reference": lambda x: tomrl.ClippedGaussian(x, 0.0, 0, 9)}, "std.*infinite evidence"),
        (
            {"reference": lambda x: tomrl.Categorical(jnp.log(jnp.array([0.5, 0, 0.5])))},
            r"logits\[1\] must give that action some chance.*infinite evidence",
        ),
        ({"reference": lambda x: tomrl.Categorical(x)}, r"logits gives shape \(1,\)"),
        (
            {"reference": lambda x: tomrl.ClippedGaussian(2.0, 0.1, 0.0, 1e9)},
            r"high\[0\] makes the range too wide for the noise",
        ),
        ({"reference": lambda x: tomrl.ClippedGaussian(2.0, 0.1, -1e6, 5.0)}, "low.* too wide"),
        ({"reference": lambda x: tomrl.ClippedGaussian(2.0, 0.1, -1e30, 1e30)}, "too wide"),
        ({"reference": lambda x: tomrl.Reference(1e9, 1.0, 0.1)}, "centre.* too large"),
        ({"done": lambda x: x > 0}, "done gives shape"),
        ({"step": lambda x, a, key: (x, 1.0)}, "next state and a tomrl.Step"),
        (
            {"step": lambda x, a, key: (x[0], tomrl.Step(1.0))},
            r"float32\[\], and reset as float32\[1\]",
        ),
        ({"step": lambda x, a, key: (x, tomrl.Step(x))}, "reward gives shape"),
        ({"step": lambda x, a, key: (jnp.log(x - 2.5), tomrl.Step(0.0))}, "public.* nan at step 2"),
        ({"step": lambda x, a, key: (x + a, tomrl.Step(jnp.log(x[0])))}, "reward.* exploring"),
        ({"private": lambda x: jnp.ones((2, 2))}, "private gives shape"),
    ],
)
def test_the_checker_names_the_fault(change, message):
    with pytest.raises(InputError, match=message):
        check_task(dataclasses.replace(WALK, **change))


@pytest.mark.parametrize(("low", "high"), [(0.0, 1e4), (-1e9, 1e9)])
def test_a_wide_range_that_is_let_through_keeps_its_actions(low, high):
    task = dataclasses.replace(
        WALK,
        step=lambda x, action, key: (x, tomrl.Step(action[0])),
        reference=lambda x: tomrl.ClippedGaussian(2.0, 0.1, low, high),
        discount=1.0,
    )
    assert check_task(task).score == pytest.approx(40, abs=0.2)


def test_a_step_that_updates_its_state_in_place_is_paid_for_the_last_step():
    def step(state, action, key):
        state["steps"] += 1
        return state, tomrl.Step(1.0)

    task = dataclasses.replace(
        WALK,
        reset=lambda key: {"steps": jnp.zeros(1)},
        step=step,
        public=lambda state: state["steps"],
        done=lambda state: state["steps"][0] >= 3,
    )
    trial = check_task(task)
    assert (trial.score, trial.longest) == (1.75, 3)


def test_a_squashed_gaussian_has_its_density_divergence_and_likely_region_by_quadrature():
    task = dataclasses.replace(
        WALK, reference=lambda x: tomrl.SquashedGaussian(x / 5, 0.5, -1.0, 3.0)
    )
    reference = Custom(jnp.zeros(1), jnp.ones(1), task).reference(jnp.full(1, 3.0))
    policy, edges = (
        reference._replace(mean=jnp.zeros(1), std=jnp.full(1, 0.3)),
        np.linspace(-1, 3, 4001),
    )
    with np.errstate(divide="ignore"):
        draws = np.arctanh((edges - 1) / 2)
    own, prior = np.diff(norm.cdf(draws, 0, 0.3)), np.diff(norm.cdf(draws, 0.6, 0.5))
    assert policy.divergence(reference) == pytest.approx(
        rel_entr(own, prior + 1e-300).sum(), abs=1e-3
    )
    keys = jax.random.split(jax.random.key(0), 20_000)
    assert jax.vmap(reference.sample)(keys).mean() == pytest.approx(prior @ edges[1:], abs=0.02)
    cells = np.arange(50, 4000, 100)
    heavier = np.array([prior[prior > prior[cell]].sum() for cell in cells])
    likely = jax.vmap(lambda u: reference.is_likely(u, 1))(draws[cells, None])
    assert (likely == (heavier < 0.95))[np.abs(heavier - 0.95) > 0.01].all()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("no_such_module:make", "ModuleNotFoundError"),
        ("experiments.pendulum:pendulm", "Did you mean 'pendulum'"),
        ("experiments.pendulum:Pendulum", "must return a tomrl.Task"),
        ("os:getcwd", "a module of your own"),
    ],
)
def test_a_bad_factory(name, message):
    with pytest.raises(InputError, match=message):
        tomrl.check(name)
