"""Writing files so that a crash never leaves half of one."""

import contextlib
import hashlib
import os
import platform
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil

_SCRATCH = re.compile(r"\.jaxdd-(?P<machine>[0-9a-f]{16})-(?P<pid>\d{1,9})-[0-9a-f]{32}\.partial(\.[^.]*)?")
# Another machine's process cannot be looked up. It counts as dead once its file is untouched for a week.
_ABANDONED_SECONDS = 7 * 86400


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds.

    The scratch files that killed processes have left in the folder are removed.
    """
    target, machine = Path(path), _machine()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(target.parent, machine)
    scratch = target.with_name(f".jaxdd-{machine}-{os.getpid()}-{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _remove_abandoned(folder: Path, machine: str) -> None:
    for file in folder.glob(".jaxdd-*"):
        if not (writer := _SCRATCH.fullmatch(file.name)):
            continue
        with contextlib.suppress(OSError):  # it is another user's, or has just been removed
            if writer["machine"] == machine:
                abandoned = not psutil.pid_exists(int(writer["pid"]))
            else:
                abandoned = time.time() - file.stat().st_mtime > _ABANDONED_SECONDS
            if abandoned:
                file.unlink()


def _machine() -> str:
    """A hash of the scope in which process ids are valid. On Linux, each container has its own."""
    name = platform.node()
    with contextlib.suppress(OSError):
        name += Path("/proc/sys/kernel/random/boot_id").read_text()
        name += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(name.encode()).hexdigest()[:16]
