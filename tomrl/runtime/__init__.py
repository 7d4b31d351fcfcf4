"""Exported policies. This needs NumPy and onnxruntime, and never imports JAX."""

from tomrl.runtime.exported import load

__all__ = ["load"]
