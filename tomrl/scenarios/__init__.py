"""Vehicles, maps and reference policies."""
