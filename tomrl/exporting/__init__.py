"""A deployed policy, a step at a time: in this process, or traced into an ONNX file."""
