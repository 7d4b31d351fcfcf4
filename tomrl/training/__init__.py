"""The compiled loop, devices and checkpoints."""
