"""The weak forms of the flow and of the transport, and nothing else."""
