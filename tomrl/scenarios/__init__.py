"""The scenarios, each kind in its own folder, and the environment that puts one under watch."""
