"""Parameter sweeps: chunks, warm starts, devices and stored folders."""
