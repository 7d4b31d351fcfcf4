"""Robots on loopback that speak their real protocols and move by our dynamics."""
