"""The folder in which compiled kernels are kept from one process to the next. It may fail in any way."""

import contextlib
import hashlib
import os
import stat
from pathlib import Path

from jaxdd._runtime.files import atomic_path

MOST_BYTES = 2**28
_FORMAT = b"jaxdd kernel 1\n"
_FILES = f"{'[0-9a-f]' * 64}.kernel"  # nothing else in the folder is ever removed


def folder() -> Path | None:
    """None if the cache is turned off."""
    chosen = os.environ.get("JAXDD_CACHE")
    with contextlib.suppress(RuntimeError):  # there may be no home
        if chosen is None:
            caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            return Path(caches or Path.home() / ".cache") / "jaxdd"
        if chosen.strip().lower() not in ("", "off", "0", "false", "no"):
            return Path(chosen).expanduser()
    return None


def read(where: Path, key: str) -> bytes | None:
    """What was written under `key`, if it is whole. It is code, so nobody else may have had a hand in it."""
    path = where / f"{key}.kernel"
    with contextlib.suppress(OSError):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            header, content = file.read(len(_header(key, b""))), file.read(MOST_BYTES)
        if header == _header(key, content):
            with contextlib.suppress(OSError):
                path.touch()
            return content
    return None


def write(where: Path, key: str, content: bytes) -> None:
    """The files that have been unused for longest make room."""
    with contextlib.suppress(OSError):
        with atomic_path(where / f"{key}.kernel") as scratch:
            scratch.touch(0o600)
            scratch.write_bytes(_header(key, content) + content)
        files, total = [(path.stat(), path) for path in where.glob(_FILES)], 0
        for facts, path in sorted(files, key=lambda file: -file[0].st_mtime):
            if (total := total + facts.st_size) > MOST_BYTES:
                path.unlink(missing_ok=True)


def _header(key: str, content: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(key.encode() + content).digest()


def _is_private(facts: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
