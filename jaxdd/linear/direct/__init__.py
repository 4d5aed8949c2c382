"""Sparse direct solvers on the host: PARDISO, RSLAB and SuperLU."""
