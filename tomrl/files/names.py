"""The files in a command's folder."""

CONFIG, SCENARIO, CHECKPOINTS = "config.json", "scenario.npz", "checkpoints"
POLICY = "policy.npz"
METRICS, EVENTS, RESULTS, REPORT = "metrics.csv", "tensorboard", "results.json", "report.html"
LATEX, FIGURES = "table.tex", "figures"
MONITOR, ALERT = "monitor.json", "alert.json"
ADAPTATION, FLIGHT, FLIGHT_ROWS = "adaptation.json", "flight.json", "flight.csv"
OUTPUTS = CHECKPOINTS, POLICY, METRICS, EVENTS, RESULTS, REPORT  # What training adds to a run.
