"""The version of jaxdd, which is set in pyproject.toml alone."""

import importlib.metadata

try:
    VERSION = importlib.metadata.version("jaxdd")
except importlib.metadata.PackageNotFoundError:
    VERSION = "(not installed)"
