"""The chain of stages from tows to advice."""
