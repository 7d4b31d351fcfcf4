"""The `Policy` and `Algorithm` protocols, the methods, and the parts that they share."""
