"""Optima and evidence on linear-quadratic tasks, from the second moments of the state."""
