"""Mesh files.

Each reader turns a file into a `RawMesh`, and `build.py` makes a `Mesh` of that. The formats with a reader
here are those in which the libraries lose or misplace groups, or which must not need an extra. The others go
through meshio, VTK or Gmsh.
"""
