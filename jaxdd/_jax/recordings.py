"""The tapes that wait on the host between a program's forward pass and its derivative.

The program holds only a ticket. A tape that has been dropped is recorded again, so none is ever needed.
"""

import secrets
import threading
from collections.abc import Hashable
from typing import Any

from jaxdd._jax.tape import Linear

MOST_BYTES = 2**27  # of those that wait besides the latest; and of the one that is kept after its use

_waiting: dict[Hashable, Linear] = {}
_used: dict[Hashable, Linear] = {}
_lock = threading.Lock()


def keep(kind: Hashable, linear: Linear) -> int:
    ticket = secrets.randbits(63)
    with _lock:
        _used.clear()
        # A run in time is followed by small calls, which must not displace it.
        spared = [key for key, each in _waiting.items() if each.size > max(MOST_BYTES, 2 * linear.size)][-1:]
        others = [key for key in _waiting if key not in spared]
        total = sum(_waiting[key].size for key in others)
        while total > MOST_BYTES:
            total -= _waiting.pop(others.pop(0)).size
        _waiting[kind, ticket] = linear
    return ticket


def take(kind: Hashable, ticket: int, record: Any) -> Linear:
    """The tape of a ticket, or else `record()`. The next call may want it too, for other directions."""
    key = kind, ticket
    with _lock:
        linear = _waiting.pop(key, None) or _used.get(key)
        _used.clear()
    linear = linear or record()
    if linear.size <= MOST_BYTES:
        with _lock:
            _used[key] = linear
    return linear
