"""Status codes, warnings, memory, files and processes."""
