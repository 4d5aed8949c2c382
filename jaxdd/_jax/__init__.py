"""Tracing, host calls and custom rules: all that leans on JAX's internals, and nothing else."""
