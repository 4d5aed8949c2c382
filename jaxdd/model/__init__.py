"""What the user states. It knows no scheme."""
