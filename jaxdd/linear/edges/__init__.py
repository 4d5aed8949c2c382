"""Linear systems with one unknown for each vertex, whose matrices are given by edges."""
