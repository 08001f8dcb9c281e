"""The command line: one thin module per command, which loads JAX only when it runs."""
