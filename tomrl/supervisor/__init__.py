"""The judge: a fresh auditor, and the metrics that it gives."""
