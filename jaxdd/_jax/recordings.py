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
        total = sum(each.size for each in _waiting.values())
        while total > MOST_BYTES:
            total -= _waiting.pop(next(iter(_waiting))).size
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
