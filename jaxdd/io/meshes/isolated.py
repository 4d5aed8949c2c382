"""Run VTK or Gmsh in a process of its own.

Both keep global state, print to the terminal, and can crash on a damaged file. None of that then reaches the
user's process, or a Gmsh session that is open in it.
"""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from jaxdd.io.meshes.raw import missing_package


def run(package: str, *arguments: object) -> tuple[bool, str]:
    """Run `scripts/with_<package>.py`, and return whether it succeeded and what it said."""
    if find_spec(package) is None:
        raise missing_package(package)
    script = Path(__file__).with_name("scripts") / f"with_{package}.py"
    done = subprocess.run(
        [sys.executable, "-P", script, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    said = done.stderr.strip().splitlines()
    if said and said[-1].startswith(("ImportError", "ModuleNotFoundError", "OSError")):
        raise ImportError(f"{package} is installed, but does not load: {said[-1]}", name=package)
    return done.returncode == 0, said[-1] if said else "it crashed" if done.returncode else ""
