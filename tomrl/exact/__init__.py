"""Exact answers on finite MDPs whose agent knows the age."""
