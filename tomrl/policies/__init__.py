"""Trained policies: each kind as pure functions of plain arrays, and the file that stores one."""
