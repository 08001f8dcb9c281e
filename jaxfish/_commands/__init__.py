"""The public functions that join a method to a workflow."""
