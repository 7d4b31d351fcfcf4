"""One file for each method: its `Config`, and `make(setup)`, which gives its `Algorithm`."""
