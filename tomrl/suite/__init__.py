"""The benchmark: its frozen tasks, its score, and the stored results of the built-in methods."""
