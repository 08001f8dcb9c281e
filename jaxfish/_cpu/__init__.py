"""What XLA needs in order to be fast on a CPU. Nothing here changes a result."""
