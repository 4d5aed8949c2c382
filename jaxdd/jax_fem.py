"""Exchanging meshes and fields with JAX-FEM."""

from jaxdd.io.jax_fem import from_mesh, from_nodes, location, to_mesh, to_nodes

__all__ = ["from_mesh", "from_nodes", "location", "to_mesh", "to_nodes"]
