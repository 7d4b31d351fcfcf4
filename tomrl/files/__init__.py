"""Tolerant readers, atomic writers, and the parts of a page."""
