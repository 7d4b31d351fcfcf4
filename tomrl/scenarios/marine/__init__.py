"""A Surveyor boat on a lake."""
