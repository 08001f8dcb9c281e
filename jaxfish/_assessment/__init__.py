"""The chain from tows to advice, with projections and diagnostics."""
