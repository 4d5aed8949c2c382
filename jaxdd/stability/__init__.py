"""Eigenvalues, the onset of convection, and branches of steady states."""
