"""Traces a policy's step to ONNX."""
