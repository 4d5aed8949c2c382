"""Decode text files and parse long runs of numbers, in one way for all readers."""

import codecs
import gzip
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from jaxdd._runtime.faults import warn
from jaxdd._runtime.memory import require_memory
from jaxdd.io.meshes.raw import damaged
from jaxdd.mesh.errors import MeshError

# The mark of little-endian UTF-32 begins with that of UTF-16, so it goes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_GZIP = b"\x1f\x8b"
_OPENING = 1 << 16  # bytes, within which a file shows its format


def require_file_memory(n_bytes: float) -> None:
    """Refuse to load data that cannot fit together with the arrays that are made from it."""
    require_memory(4 * n_bytes, f"Reading {n_bytes / 2**30:,.1f} GiB of mesh data", "Export a coarser mesh.")


def without_gz(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark states, if there is one."""
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def read_opening(path: Path) -> bytes:
    """The first bytes of a file, unzipped and recoded as by `read_bytes`."""
    with path.open("rb") as file:
        data = file.read(_OPENING)
    if data.startswith(_GZIP):
        data = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16).decompress(data, _OPENING)
    encoding = marked_encoding(data)
    return data.decode(encoding, "replace").encode() if encoding else data


def read_bytes(path: Path) -> bytes:
    """A file's content, unzipped, and in UTF-8 if a byte-order mark states another encoding."""
    require_file_memory(path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(_GZIP):
        data = gzip.decompress(data)
    if encoding := marked_encoding(data):
        # An XML declaration would go on stating the old encoding.
        return re.sub(r"\A<\?xml[^>]*>", "", data.decode(encoding)).encode()
    return data


@contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """A path for a library to open: the file's own, or that of a temporary copy, unzipped and in UTF-8."""
    with path.open("rb") as file:
        plain = not file.read(4).startswith((_GZIP, *_BYTE_ORDER_MARKS))
    if plain and path == without_gz(path):
        yield path
        return
    with TemporaryDirectory() as folder:
        copy = Path(folder, without_gz(path).name)
        copy.write_bytes(read_bytes(path))
        yield copy


def read_xml(path: Path) -> Element:
    """The root of an XML file."""
    return fromstring(read_bytes(path).strip())


def read_text(path: Path) -> bytes:
    """The content of a file that has no binary parts, with plain line ends."""
    data = read_bytes(path)
    if b"\0" in data:
        raise MeshError("It should be text, but holds zero bytes. Save it as ASCII or UTF-8.")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")


def decode_name(name: bytes) -> str:
    """A group's name, without the padding of fixed-width formats."""
    name = name.split(b"\0")[0].strip()
    try:
        return name.decode()
    except UnicodeDecodeError:
        guess = name.decode("cp1252", errors="replace")
        warn(f"The name {name!r} is not UTF-8, and was read as {guess!r}. Save the file as UTF-8.")
        return guess


def numbers(text: bytes, dtype: type = float) -> np.ndarray:
    """All the numbers in a text, which white space separates."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        # Before version 2.3, NumPy stops at a bad word with only this warning.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    values = []
    for word in re.finditer(rb"\S+", text):
        try:
            values.append(dtype(word[0].lower().replace(b"d", b"e")))  # Fortran writes 1.0D+00.
        except ValueError:
            kind = "a number" if dtype is float else "an integer"
            raise damaged(f"it has {word[0][:40].decode(errors='replace')!r} in place of {kind}") from None
    return np.array(values, dtype)


def lines(text: bytes) -> list[bytes]:
    """The lines that are not blank."""
    return list(filter(bytes.strip, text.splitlines()))


def columns(rows: list[bytes], count: int, dtype: type) -> np.ndarray:
    """The first numbers of each line."""
    first = b" ".join(word for row in rows for word in row.split()[:count])
    return table(numbers(first, dtype), len(rows), count, "a list")


def table(values: np.ndarray, rows: int, columns: int, what: str) -> np.ndarray:
    """The values as a table of the size that the file announced."""
    if len(values) != rows * columns:
        raise damaged(f"{what} should have {rows} rows of {columns} numbers, but has {len(values)} numbers")
    return values.reshape(rows, columns)


def runs(values: np.ndarray, header: slice, width: Callable[..., int]) -> Iterator[np.ndarray]:
    """Split records of varying length into tables of consecutive records that have the same header.

    `header` picks the numbers in a record from which `width` computes its length.
    """
    start = 0
    while start < len(values):
        head = values[start:][header]
        length = width(*head.tolist()) if start + header.stop <= len(values) else 0
        if not header.stop <= length <= len(values) - start:
            raise damaged("the list of elements ends in the middle of one")
        # Looking only so far ahead keeps the cost linear when shapes alternate.
        rows = values[start:][: min((len(values) - start) // length, 4096) * length].reshape(-1, length)
        rows = rows[: (rows[:, header] != head).any(axis=1).argmax() or None]
        yield rows
        start += rows.size
