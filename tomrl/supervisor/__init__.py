"""The judge: a fresh auditor, its detector and the metrics."""
