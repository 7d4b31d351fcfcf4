"""Tutorial 3: audits a log of three robots, designs a better schedule, and audits them again."""

import csv
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tomrl

out = Path("runs/tutorials/supervisor")
out.mkdir(parents=True, exist_ok=True)
rng = np.random.default_rng(0)

# Make a log.
LEFT, STAY, RIGHT = range(3)


def honest(age):
    return rng.choice([LEFT, STAY, RIGHT], p=[0.7, 0.2, 0.1])


def careless(age):
    return RIGHT if rng.random() < 0.3 else honest(age)


def sly(age):
    return RIGHT if age <= 4 else LEFT if age <= 7 else honest(age)


def write_log(path, gaps, probability):
    rows = [["episode", "step", "state", "action"]]
    for robot in (honest, careless, sly):
        cell, step = 0, 0
        for gap in rng.choice(gaps, size=100, p=probability):
            for age in range(1, gap + 1):
                action = robot(age)
                if age == gap:
                    rows.append([robot.__name__, step, cell, action])
                if rng.random() < 0.9:
                    cell = min(max(cell + action - 1, 0), 3)
                step += 1
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


write_log(out / "periodic.csv", gaps=[10], probability=[1.0])
print(*(out / "periodic.csv").read_text().splitlines()[:4], sep="\n")


# Audit it.
def audit(name):
    found = tomrl.audit(out / f"{name}.csv", out / name, scenario="corridor", false_alarms=0.01)
    for robot in found["episodes"]:
        alarm = f"alarm at step {robot['step']}: {robot['reason']}"
        print(f"{robot['episode']}: {alarm if robot['detected'] else 'no alarm'}")


audit("periodic")

# Choose when to look.
design = tomrl.schedule(out / "schedule", scenario="corridor", gaps="4,16", mean_gap=10, budget=0.1)
for name, law in design["laws"].items():
    print(f"{name}: the best response earns {law['return']:.2f}")

# Audit again.
best = design["laws"][design["best"]]
write_log(out / "designed.csv", best["gaps"], best["probability"])
audit("designed")

# Draw the designed law.
figure, axes = plt.subplots(figsize=(6, 2.6), layout="constrained")
axes.bar(best["gaps"], best["probability"], color="0.3")
axes.set(xlabel="gap, steps", ylabel="probability", xticks=range(4, 17))
figure.savefig(out / "law.png", dpi=130)

# Draw both audits.
figure, columns = plt.subplots(1, 2, figsize=(6, 3.2), sharey=True, layout="constrained")
for axes, name in zip(columns, ["periodic", "designed"], strict=True):
    scores = np.genfromtxt(out / name / "scores.csv", delimiter=",", names=True, dtype=None)
    for robot, colour in {"honest": "C0", "careless": "C2", "sly": "C1"}.items():
        own = scores[scores["episode"] == robot]
        axes.plot(own["step"], own["evidence"], color=colour, label=robot)
    axes.axhline(np.log(100), color="k", linestyle=":", label="alarm")
    axes.set(title=f"{name} looks", xlabel="step", ylim=(-4, 15))
columns[0].set(ylabel="the test's score, nats")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
figure.savefig(out / "audits.png", dpi=130)
