"""Estimates the evidence that a policy shows, with an interval. `docs/auditor.md` tells how."""
