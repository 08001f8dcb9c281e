"""Each method's settings, and its tables once they are checked."""
