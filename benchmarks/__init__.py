"""Benchmarks against peers. Run them with scripts/bench."""
