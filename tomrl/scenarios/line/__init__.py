"""Tasks on a line, whose evidence and optima are known exactly."""
