"""Solutions, their fields and fluxes, and their transfer between meshes."""
