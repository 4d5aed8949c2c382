"""Status, memory, tracing and host calls: all that leans on JAX's internals."""
