"""Many noisy indices to one: the level model (Conn 2010) and the gradient model (Conn 2008)."""
