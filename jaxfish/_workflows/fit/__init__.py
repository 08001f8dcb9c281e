"""From a stock model to its draws, tables and checklist."""
