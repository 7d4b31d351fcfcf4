"""A user's own scenario, written in Python."""
