"""A Stock Synthesis model, as its own files define it. Start with ``model.py``."""
