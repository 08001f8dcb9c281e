"""The object that every method returns, and its folder on disk."""
