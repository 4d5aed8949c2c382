"""A time series for ParaView: VTU files, and a .pvd file that lists them."""

import math
import os
import re
from pathlib import Path
from xml.etree import ElementTree

from jaxdd._runtime.processes import by_leader
from jaxdd.io.export import write, write_xml
from jaxdd.io.sampling import require_numbers
from jaxdd.results.solution import Solution

# Two runs that reach one instant by different sums agree on it only to rounding error.
_SAME_TIME = 1e-13


class Series:
    """The series `name.pvd`, with its files `name_000000.vtu` and so on beside it.

    The .pvd file is complete at every moment, so ParaView can open it during a run, or after a crash.
    """

    def __init__(self, path: str | os.PathLike[str]):
        self._path = Path(path).absolute()
        if self._path.suffix.lower() != ".pvd":
            raise ValueError(f"The name of a ParaView series must end in .pvd, unlike {os.fspath(path)!r}.")
        self._own = re.compile(re.escape(self._path.stem) + r"_([0-9]{6,})\.vtu")

    @by_leader
    def append(self, solution: Solution) -> None:
        """Add the solution at its `time`. Entries from then on are of an older run, and are removed."""
        require_numbers(solution, "A series")
        time, entries = float(solution.time), self._read()
        kept = [
            (t, file) for t, file in entries if t < time and not math.isclose(t, time, rel_tol=_SAME_TIME)
        ]
        if len(kept) < len(entries):
            self._list(kept)
            # The list may have been edited, so only files with the series' own names are deleted.
            for file in {file for _, file in entries} - {file for _, file in kept}:
                if self._own.fullmatch(file):
                    self._path.with_name(file).unlink(missing_ok=True)
        numbers = [int(match[1]) for _, file in kept if (match := self._own.fullmatch(file))]
        file = f"{self._path.stem}_{max(numbers, default=-1) + 1:06d}.vtu"
        write(solution, self._path.with_name(file))
        self._list([*kept, (time, file)])

    def _read(self) -> list[tuple[float, str]]:
        if not self._path.is_file() or not self._path.stat().st_size:
            return []
        try:
            (collection,) = ElementTree.parse(self._path).findall("Collection")
            return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in collection]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(
                f"{self._path} exists, but is not a ParaView time series. Delete it, or choose another name."
            ) from error

    def _list(self, entries: list[tuple[float, str]]) -> None:
        root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
        collection = ElementTree.SubElement(root, "Collection")
        for time, file in entries:
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file)
        write_xml(root, self._path)
