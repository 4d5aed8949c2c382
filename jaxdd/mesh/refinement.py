"""Refinement that also tells each new cell's parent."""

from jaxdd.mesh.mesh import refine

__all__ = ["refine"]
