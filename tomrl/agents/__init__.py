"""Learners, behind one interface."""
