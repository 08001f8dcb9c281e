"""Devices, precision, compilation, the cache, progress, limits and errors."""
