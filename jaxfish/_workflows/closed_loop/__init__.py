"""Strategy evaluation: the operating model, its data, the loop and its scores."""
