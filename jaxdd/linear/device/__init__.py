"""A multifrontal direct solver in JAX alone, for accelerators."""
