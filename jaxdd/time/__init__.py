"""Integration in time: steppers, step control, checkpoints and `simulate`."""
