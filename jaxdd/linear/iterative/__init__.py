"""Preconditioned GMRES: algebraic multigrid, two-level Schwarz methods, and PETSc."""
