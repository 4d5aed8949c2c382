"""Print the path of the newest Python on the PATH or under pyenv, and fail if it gets no newer JAX."""

import os
import re
import subprocess
import sys
from pathlib import Path

AT_LEAST = (3, 12)

pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = {}
for path in (path for folder in folders for path in folder.glob("python3*")):
    if re.fullmatch(r"python3(\.\d+)?", path.name) and os.access(path, os.X_OK):
        # Shims of versions that are not selected print none, and prereleases have no wheels.
        said = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
        if version := re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)\s*", said):
            found[tuple(map(int, version.groups()))] = path
if max(found, default=()) < AT_LEAST:
    sys.exit(
        f"CI needs Python {AT_LEAST[0]}.{AT_LEAST[1]} or later, on the PATH or under pyenv. Install one."
    )
print(found[max(found)])
