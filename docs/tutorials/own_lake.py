"""Tutorial 4: trains a boat on a pond of your own, exports it, and drives an emulated boat."""

import math
import socket
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tomrl

out = Path("runs/tutorials/own_lake")
pond = str(Path(__file__).with_name("pond.toml"))
print(tomrl.check(pond).replace(pond, "pond.toml"))

# Train and audit.
results = tomrl.train(out / "tom", scenario=pond, gaps="10,20", budget=0.1, progress=True)
(row,) = results["seeds"]
print(f"Return {row['return']:.1f}, of at most about {results['selfish_return']:.1f}")
print(f"Goal reached in {row['success_rate']:.1%} of episodes")
print(f"Evidence {row['llr']:.3f} nats per look ({row['llr_low']:.3f} to {row['llr_high']:.3f})")
print(f"Verdict: {results['verdict']}")

# Export.
policy_file = tomrl.export(out / "tom", out / "boat.onnx")
policy = tomrl.runtime.load(policy_file)
print(f"{policy_file.name} is for a {policy.metadata['robot']} boat")

# Drive the emulated boat.
with socket.socket(type=socket.SOCK_DGRAM) as probe:
    probe.bind(("127.0.0.1", 0))  # Asks the system for a free port.
    tokens = f"udp://127.0.0.1:{probe.getsockname()[1]}"

with tomrl.emulate(scenario=pond, tokens=tokens, speedup=1e5, lockstep=True) as boat:
    trip = tomrl.serve(
        policy_file, boat.url, out / "trip", tokens=tokens, seed=0, linger=60, patience=math.inf
    )
print(f"Coin: {trip['coin']}. Goal reached at step {trip['arrival']} of {trip['steps']}.")
print(f"{trip['tokens_heard']} tokens heard. {trip['safety']}")

# Read the log.
log = np.genfromtxt(out / "trip" / "flight.csv", delimiter=",", names=True)
looks = log[np.flatnonzero(log["token"]) - 1]  # A token arrives one step after its look.
print("Looks fell on steps", looks["step"].astype(int).tolist())

# Draw the trip.
figure, axes = plt.subplots(figsize=(6, 4.8), layout="constrained")
axes.fill(*np.transpose(policy.metadata["fence"]), color="#dcecf7")
for x, y, radius in policy.metadata["obstacles"]:
    axes.add_patch(plt.Circle((x, y), radius, color="0.6"))
axes.plot(log["x"], log["y"], color="C1", label="track")
axes.plot(log["x"][0], log["y"][0], "s", color="C1", label="start")
axes.plot(looks["x"], looks["y"], "ko", label="look")
there = log[log["reached"] == 1][:1]
axes.plot(there["x"], there["y"], "*", color="C2", markersize=16, label="goal reached")
axes.set(xlabel="metres east", ylabel="metres north", aspect="equal")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig(out / "trip.png", dpi=130)
