"""From an ICES folder to the design and the data of its model."""
