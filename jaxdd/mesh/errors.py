"""The error of all that builds or reads a mesh."""


class MeshError(ValueError):
    """A fault in a mesh or its file, with a message that is written for the user."""
