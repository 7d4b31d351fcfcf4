"""Any scenario, in the world that was fitted to a robot's own steps."""
