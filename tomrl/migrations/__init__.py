"""Brings what earlier releases stored up to today's formats. No other code knows of theirs.

Each migration is a function of stored data, and writes nothing.
"""
