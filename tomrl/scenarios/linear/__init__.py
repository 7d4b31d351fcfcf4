"""Linear dynamics with quadratic rewards, whose optima are known in many dimensions."""
