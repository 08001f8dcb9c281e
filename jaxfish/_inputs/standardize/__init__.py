"""Tows, hauls and strata."""
