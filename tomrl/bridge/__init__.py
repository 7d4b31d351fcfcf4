"""Serves an exported policy to a robot. Only the emulators need JAX."""
