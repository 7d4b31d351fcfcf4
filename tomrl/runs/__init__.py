"""Whole jobs, from settings to a folder of results."""
