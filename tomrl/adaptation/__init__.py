"""Learns a robot's world and its supervisor from its own steps, and tries policies there."""
