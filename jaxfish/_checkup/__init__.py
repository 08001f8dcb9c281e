"""Checks that fit nothing: of the inputs, and of the devices."""
