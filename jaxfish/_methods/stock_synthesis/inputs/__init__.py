"""From a folder of Stock Synthesis files to a design and its arrays."""
