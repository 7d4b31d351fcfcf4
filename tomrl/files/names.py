"""The files in a command's folder."""

CONFIG, SCENARIO, CHECKPOINTS = "config.json", "scenario.npz", "checkpoints"
DEPLOYED = "deployed.npz"  # Stands in for the checkpoints of a pretrained run.
METRICS, EVENTS, RESULTS, REPORT = "metrics.csv", "tensorboard", "results.json", "report.html"
MONITOR = "monitor.json"
