"""Tutorial 2: trains a policy on the task of thermostat.py, and runs it in a loop of your own."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import thermostat

import tomrl

out = Path("runs/tutorials/own_task")
print(tomrl.check("thermostat:make"))

# Train and audit.
results = tomrl.train(
    out / "tom", scenario="thermostat:make", gaps="8,12", budget=0.2, progress=True
)
(row,) = results["seeds"]
print(f"Return {row['return']:.2f}, against {results['compliant_return']:.2f} if it complies")
print(f"Evidence {row['llr']:.3f} nats per look ({row['llr_low']:.3f} to {row['llr_high']:.3f})")
print(f"Verdict: {results['verdict']}")

# Act in a loop of your own.
policy = tomrl.load(out / "tom")
policy.reset(0)
looks = [9, 17, 29, 39]
first, *keys = jax.random.split(jax.random.key(0), 49)
temperature, trace = thermostat.reset(first), []
for step, key in enumerate(keys):
    power = policy.act(temperature, token=step - 1 in looks)
    trace.append([temperature[0], power[0], policy.belief])
    temperature, _ = thermostat.step(temperature, power, key)

trace = np.array(trace)
print(f"Warmest: {trace[:, 0].max():.1f} °C")
print("At the looks:", ", ".join(f"{seen:.1f} °C" for seen in trace[looks, 0]))

# Draw the episode.
figure, rows = plt.subplots(3, figsize=(6, 4.8), sharex=True, layout="constrained")
for axes, values, label in zip(rows, trace.T, ["room, °C", "power, kW", "belief"], strict=True):
    axes.plot(values, color="C1", label="learned")
    axes.plot(looks, values[looks], "ko", label="look")
    axes.set(ylabel=label)
rows[0].axhline(18, color="C0", linestyle="--", label="set point")
rows[2].set(xlabel="step")
figure.legend(
    *rows[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
)
figure.savefig(out / "thermostat.png", dpi=130)
