"""Files and figures: meshes, readings, VTU, restart files, plots and JAX-FEM."""
