"""A run in its folder: what the commands share."""
