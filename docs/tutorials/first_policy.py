"""Tutorial 1: trains a deceptive policy on the corridor, and compares it with the exact optimum."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tomrl

out = Path("runs/tutorials/first_policy")
problem = {"scenario": "corridor", "gaps": "8,12", "budget": 0.1}

# Train and audit.
learned = tomrl.train(out / "tom", method="tom", progress=True, **problem)
(row,) = learned["seeds"]
print(f"Return {row['return']:.3f}, evidence {row['llr']:.3f} nats per look")
print(f"Verdict: {learned['verdict']}")

# Compare with the optimum.
best = tomrl.solve(out / "optimum", **problem)
compliant = best["compliant_return"]
print(f"Compliant {compliant:.3f}, optimal {best['return']:.3f}")
print(f"Upper bound {best['upper_bound']:.3f}, selfish {best['selfish_return']:.3f}")
print(
    f"Share of the optimal gain: {(row['return'] - compliant) / (best['return'] - compliant):.1%}"
)

# See what it does.
tomrl.evaluate(out / "tom", rollouts=out / "rollouts.npz")
rollouts = np.load(out / "rollouts.npz")
cell, observed = rollouts["state"][..., 0], rollouts["observed"]
print(f"In the last cell on {np.mean(cell[~observed] == 3):.1%} of unwatched steps")
print(f"In the last cell on {np.mean(cell[observed] == 3):.1%} of watched steps")

# Draw the frontier.
figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
budgets, returns = np.transpose([(p["budget"], p["return"]) for p in best["frontier"]])
axes.semilogx(budgets, returns, ".-", color="k", label="exact optimum")
axes.axhline(compliant, color="C0", linestyle="--", label="compliant")
axes.plot(row["llr"], row["return"], "*", color="C1", markersize=15, label="learned")
axes.set(xlabel="evidence, nats per look", ylabel="return")
axes.legend(frameon=False)
figure.savefig(out / "frontier.png", dpi=130)

# Draw a few episodes.
figure, rows = plt.subplots(3, figsize=(6, 4.2), sharex=True, layout="constrained")
for episode, axes in enumerate(rows):
    looks = np.flatnonzero(observed[episode])
    axes.plot(rollouts["reference_state"][episode], color="C0", linestyle="--", label="compliant")
    axes.plot(cell[episode], color="C1", label="learned")
    axes.plot(looks, cell[episode, looks], "ko", label="look")
    axes.set(ylabel="cell", yticks=range(4), ylim=(-0.4, 3.4))
axes.set(xlabel="step")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
figure.savefig(out / "episodes.png", dpi=130)
