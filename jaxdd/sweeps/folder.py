"""The folder in which a sweep keeps its finished chunks. docs/sweeps.md describes the format."""

import dataclasses
import io
import json
import re
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdd._jax.interpreter import Verdict
from jaxdd._runtime import faults, version
from jaxdd._runtime.files import atomic_path
from jaxdd.sweeps.chunks import Layout
from jaxdd.sweeps.devices import DevicePool
from jaxdd.sweeps.earlier import renamed
from jaxdd.sweeps.member import Outputs

FORMAT, VERSION = "jaxdd sweep", 1
INDEX = "sweep.json"
DIFFERENCES = {
    "batch": "another batch",
    "function": "another function, solver or size of mesh",
    "captured": "other values captured by the function, or another mesh",
    "warm_start": "another warm_start",
    "chunk_size": "another chunk_size",
}


@dataclasses.dataclass(frozen=True)
class Chunk:
    """The outputs of some members, and the warm starts for the next stage, if there is one."""

    members: np.ndarray
    outputs: Outputs
    places: list[str]  # the pytree paths of the values in the function's result
    guesses: list[Any]


@dataclasses.dataclass(frozen=True)
class Index:
    """The contents of sweep.json: fingerprints of the sweep's inputs, its layout and its result's paths."""

    inputs: dict[str, Any]
    layout: Layout
    places: list[str]
    software: str = f"jaxdd {version.VERSION} with JAX {jax.__version__}"

    def to_json(self) -> str:
        head = {"format": FORMAT, "version": VERSION, "software": self.software, "inputs": self.inputs}
        return json.dumps(head | {"layout": vars(self.layout), "values": self.places}, indent=2) + "\n"

    @staticmethod
    def from_json(content: bytes, file: Path) -> "Index":
        try:
            index = json.loads(content)
            if index["format"] != FORMAT:
                raise ValueError(index["format"])
            if index["version"] <= VERSION:
                inputs = {key: index["inputs"][key] for key in DIFFERENCES}
                return Index(inputs, Layout(**index["layout"]), list(index["values"]), index["software"])
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{file} is damaged, or is not the index of a sweep. Use another folder."
            ) from error
        raise ValueError(
            f"{file.parent} has format {index['version']}, but this jaxdd reads {VERSION}. Upgrade it."
        )


@dataclasses.dataclass(frozen=True)
class Folder:
    """A folder and the index in it. All processes call its methods together."""

    path: Path
    pool: DevicePool
    index: Index

    @staticmethod
    def open(path: Path, pool: DevicePool, fresh: Index | None = None) -> "Folder":
        """The folder at `path`, which gets the `fresh` index unless it holds chunks."""
        file = path / INDEX

        def content() -> bytes:
            if path.exists() and not path.is_dir():
                raise NotADirectoryError(f"{path} is a file. Give the name of a folder.")
            empty = not any(path.glob("chunk-*.npz"))
            if not file.exists() and not empty:
                raise ValueError(
                    f"{path} has chunks but no {INDEX} to say what they are of. Use another folder."
                )
            if fresh and empty and (not file.exists() or Index.from_json(file.read_bytes(), file) != fresh):
                with atomic_path(file) as scratch:
                    scratch.write_text(fresh.to_json())
            return file.read_bytes()

        return Folder(path, pool, Index.from_json(pool.from_leader(content), file))

    def read(self, band: int, stage: int) -> Chunk | None:
        file = self._file(band, stage)
        content = self.pool.from_leader(lambda: file.read_bytes() if file.exists() else b"-")
        if content == b"-":
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                arrays = dict(archive)
            inputs, members = json.loads(str(arrays["inputs"])), arrays["members"]
            places = json.loads(str(arrays["places"])) if "places" in arrays else self.index.places
            kinds = faults.from_json(str(arrays.get("faults", "[]")))
            verdict = Verdict(arrays["status"], dict(zip(kinds, _numbered(arrays, "size"), strict=True)))
            values = [arrays[f"value_{index}"] for index in range(len(places))]
            guesses = list(zip(_numbered(arrays, "guess"), _numbered(arrays, "usable"), strict=True))
        except (zipfile.BadZipFile, EOFError, OSError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{file} is damaged. Delete it, and the sweep will compute it again.") from error
        block = self.index.layout.block(band, stage)
        if inputs != self.index.inputs or not np.array_equal(members, block[block >= 0]):
            raise ValueError(
                f"{file} belongs to another sweep. Delete it, and give each sweep its own folder."
            )
        return Chunk(members, Outputs(values, verdict), renamed(places), guesses)

    def write(self, band: int, stage: int, chunk: Chunk) -> None:
        values, (status, sizes) = chunk.outputs
        arrays: dict[str, Any] = {"members": chunk.members, "status": status}
        arrays |= {"places": json.dumps(chunk.places), "faults": faults.to_json(sizes)}
        arrays |= {f"value_{index}": value for index, value in enumerate(values)}
        arrays |= {f"size_{index}": size for index, size in enumerate(sizes.values())}
        for index, (state, usable) in enumerate(chunk.guesses):
            arrays |= {f"guess_{index}": state, f"usable_{index}": usable}

        def save() -> bytes:
            with atomic_path(self._file(band, stage)) as scratch:
                np.savez(scratch, inputs=json.dumps(self.index.inputs), **arrays)
            return b""

        self.pool.from_leader(save)

    def _file(self, band: int, stage: int) -> Path:
        return self.path / f"chunk-{band:05}-{stage:05}.npz"


def plain(place: str) -> str:
    """A pytree path without the leading underscores of private attributes. Quoted keys stay as they are."""
    return re.sub(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|(?<=\.)_+""", lambda found: found[1] or "", place)


def _numbered(arrays: dict[str, np.ndarray], kind: str) -> list[np.ndarray]:
    return [arrays[f"{kind}_{index}"] for index in range(sum(name.startswith(f"{kind}_") for name in arrays))]
