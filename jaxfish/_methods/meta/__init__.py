"""A prior from many stocks' rates of increase. Read ``model`` first."""
