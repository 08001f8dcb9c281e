"""Management strategy evaluation: futures in which a stock is surveyed, assessed and fished."""
