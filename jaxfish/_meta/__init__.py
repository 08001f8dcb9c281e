"""Many stocks' rates of increase to a prior for an unknown stock (Punt)."""
