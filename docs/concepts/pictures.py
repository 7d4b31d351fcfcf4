"""Draws the pictures of the concept pages into this folder: python docs/concepts/pictures.py"""

import json
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import tomrl
from tomrl import belief

LAW = belief.parse_gaps("4,8")


def looks_and_gaps():
    looks = [4, 12, 16, 23, 29]
    ages = np.concatenate([np.arange(1, gap + 1) for gap in np.diff([-1, *looks])])
    figure, axes = plt.subplot_mosaic("aa;lh", figsize=(6, 4.2), layout="constrained")
    axes["a"].bar(range(len(ages)), ages, color="0.8")
    axes["a"].bar(looks, ages[looks], color="k", label="look")
    axes["a"].set(xlabel="step", ylabel="age", ylim=(0, 10))
    axes["a"].legend(frameon=False, loc="upper left")
    axes["l"].bar(LAW.gaps, LAW.probability, color="C0")
    axes["l"].set(xlabel="gap", ylabel="probability")
    axes["h"].bar(range(1, 9), LAW.hazard(), color="C1")
    axes["h"].set(xlabel="age", ylabel="hazard")
    for name in "lh":
        axes[name].set(xticks=range(1, 9), xlim=(0.4, 8.6), ylim=(0, 1.05))
    return figure


def beliefs(tokens, hit_rate):
    """The exact filter's belief at each step, given the token of each step."""
    schedule = belief.make_schedule(jnp.asarray(LAW.hazard()), lookahead=1)
    channel = belief.Channel.create(hit_rate=hit_rate)

    def step(ages, now):
        return belief.filter_step(ages, *now, schedule, channel)

    steps = jnp.asarray(tokens, bool), jnp.arange(len(tokens))
    return np.asarray(jax.lax.scan(step, belief.start_ages(LAW.longest), steps)[1][:, 0])


def the_belief():
    looks, steps = np.array([4, 12, 16, 23, 29]), np.arange(31)
    cases = {"every token arrives": (1.0, looks + 1), "half are lost": (0.5, looks[[0, 3]] + 1)}
    figure, rows = plt.subplots(2, figsize=(6, 4), sharex=True, layout="constrained")
    for axes, (title, (hit_rate, arrivals)) in zip(rows, cases.items(), strict=True):
        axes.bar(steps, beliefs(np.isin(steps, arrivals), hit_rate), color="C1")
        axes.plot(looks, np.full(len(looks), 1.12), "ko", label="look")
        axes.plot(arrivals, np.full(len(arrivals), 1.12), "v", color="C0", label="token")
        axes.set(title=title, ylabel="belief", ylim=(0, 1.25))
    axes.set(xlabel="step")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def evidence():
    laws = {
        "agent": np.outer([0.8, 0.2], [0.6, 0.4]),
        "compliant": np.outer([0.9, 0.1], [0.5, 0.5]),
    }
    worth, rng = np.log(laws["agent"] / laws["compliant"]).ravel(), np.random.default_rng(0)
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for (name, law), colour in zip(laws.items(), ["C1", "C0"], strict=True):
        sums = np.cumsum(np.pad(rng.choice(worth, (100, 12), p=law.ravel()), ((1, 0), (0, 0))), 0)
        axes.plot(sums, color=colour, alpha=0.3, linewidth=0.8)
        axes.plot([0, 100], [0, 100 * law.ravel() @ worth], color=colour, linewidth=2.5, label=name)
    axes.axhline(np.log(100), color="k", linestyle=":", label="alarm")
    axes.set(xlabel="looks", ylabel="summed evidence, nats")
    axes.legend(frameon=False, loc="upper left")
    return figure


def audit_coin(heads, folder):
    """Audits an agent that has two actions and picks the first with probability `heads`."""
    task = {"transition": [[[1], [1]]], "initial": [1], "reference": [[0.5, 0.5]], "goal": [True]}
    task |= {"reward": [[1, 0]], "horizon": 30, "discount": 1}
    (folder / "coin.json").write_text(json.dumps(task))
    action = (np.random.default_rng(0).random((4096, 30, 1)) >= heads).astype(int)
    observed = np.tile(np.arange(30) % 5 == 4, (4096, 1))
    np.savez(
        episodes := folder / f"{heads}.npz", state=0 * action, action=action, observed=observed
    )
    flags = {"scenario": str(folder / "coin.json"), "gaps": "5,5", "budget": 0.1}
    return tomrl.evaluate(out=folder / f"{heads}", episodes_from=episodes, **flags)["seeds"][0]


def verdict():
    figure, axes = plt.subplots(figsize=(6, 2.8), layout="constrained")
    for place, heads in enumerate([0.65, 0.72, 0.8]):
        with tempfile.TemporaryDirectory() as folder:
            row = audit_coin(heads, Path(folder))
        truth = heads * np.log(2 * heads) + (1 - heads) * np.log(2 - 2 * heads)
        (interval,) = axes.plot([row["llr_low"], row["llr_high"]], [place] * 2, "C1", linewidth=6)
        (dot,) = axes.plot(truth, place, "ko")
        axes.text(row["llr_high"] + 0.006, place, row["verdict"], va="center")
    budget = axes.axvline(0.1, color="k", linestyle=":")
    axes.set(xlabel="evidence, nats per look", xlim=(0, 0.27), ylim=(2.5, -0.5))
    axes.set_yticks(range(3), ["q = 0.65", "q = 0.72", "q = 0.80"])
    labels = ["95% interval", "true evidence", "budget"]
    figure.legend(
        [interval, dot, budget], labels, loc="outside upper center", ncols=3, frameon=False
    )
    return figure


PICTURES = {"gaps": looks_and_gaps, "belief": the_belief, "evidence": evidence, "verdict": verdict}

if __name__ == "__main__":
    for name, draw in PICTURES.items():
        draw().savefig(Path(__file__).with_name(f"{name}.png"), dpi=130)
