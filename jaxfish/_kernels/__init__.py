"""Pure JAX kernels. Nothing here knows about files, tables or the command line."""
