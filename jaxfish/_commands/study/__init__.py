"""Simulation studies of any method."""
