"""The transport of scalars by continuous elements."""
