"""Refuse work that cannot fit in memory, before the operating system ends the process."""

import re
import sys
from pathlib import Path, PurePosixPath

import jax
import psutil

from jaxdd._jax.host import TooLarge

SMALLER = "Use a coarser mesh, graded or adapted where the solution needs it, or a lower order."

_STATUS = Path("/proc/self/status")
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """The bytes this process may use on the host: physical memory, a container's limit or `ulimit`."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits(), *_resource_limits()]
    return min(limit for limit in limits if limit > 0)


def fits(bytes_needed: float) -> bool:
    """Whether this many bytes are free within the limit."""
    return bytes_needed + _in_use() <= memory_limit()


def require_memory(bytes_needed: float, what: str, remedy: str) -> None:
    """Raise MemoryError if `what` (a capitalised noun phrase) cannot fit. `remedy` is a sentence."""
    _require(bytes_needed, memory_limit(), _in_use(), "this machine", what, remedy)


def require_device_memory(bytes_needed: float, what: str, remedy: str) -> None:
    """The same for JAX's arrays. They share the host's memory unless their device states a limit."""
    device = jax.local_devices()[0]
    if limit := (counts := device.memory_stats() or {}).get("bytes_limit"):
        _require(
            bytes_needed, limit, counts.get("bytes_in_use", 0), f"the {device.device_kind}", what, remedy
        )
    else:
        require_memory(bytes_needed, what, remedy)


def require_mesh_memory(n_cells: float, dim: int, remedy: str) -> None:
    """Raise MemoryError if a mesh of this many cells cannot be built and numbered."""
    peak_bytes_per_cell = {2: 350, 3: 500}[dim]
    require_memory(n_cells * peak_bytes_per_cell, f"A mesh of {n_cells:,.0f} cells", remedy)


def _require(needed: float, limit: int, used: int, place: str, what: str, remedy: str) -> None:
    if needed + used > limit:
        raise TooLarge(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, but the limit on {place} is "
            f"{limit / 2**30:,.1f} GiB, and {used / 2**30:,.1f} are in use. {remedy}"
        )


def _in_use() -> int:
    """This process's resident bytes. On Linux without the libraries' pages, which can be dropped."""
    return _usage("RssAnon") or psutil.Process().memory_info().rss


def _resource_limits() -> list[int]:
    """What `ulimit -v` and `-d` leave. They count address space, of which JAX reserves much unused."""
    if sys.platform == "win32":
        return []
    import resource

    limits = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    return [
        max(soft - max(_usage(counted) - _usage("RssAnon"), 0), 1)
        for counted, limit in limits.items()
        if (soft := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY
    ]


def _usage(name: str) -> int:
    """One of Linux's counts of this process's bytes. Elsewhere zero."""
    found = re.search(rf"^{name}:\s*(\d+) kB", _text(_STATUS), re.MULTILINE)
    return 1024 * int(found[1]) if found else 0


def _cgroup_limits() -> list[int]:
    """The limits of this process's control group and of all those above it, in versions 2 and 1."""
    files = [_CGROUPS / "memory.max", _CGROUPS / "memory" / "memory.limit_in_bytes"]
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                files.append(_CGROUPS / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_CGROUPS / "memory" / folder / "memory.limit_in_bytes")
    return [int(text) for text in map(_text, files) if text.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
