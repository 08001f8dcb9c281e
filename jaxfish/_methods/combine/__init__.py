"""One index from many noisy ones. Read ``model`` first."""
