"""pmhmm's rewrites join PyTensor's only once a graph holds one of its Ops.

Each of them starts from one of those Ops, so that other models stay as they are even then.
"""

import threading
from collections.abc import Callable

_waiting: list[Callable[[], None]] = []
_lock = threading.Lock()


def on_first_use(register: Callable[[], None]) -> Callable[[], None]:
    """Put off a function that registers a rewrite."""
    _waiting.append(register)
    return register


def register_rewrites() -> None:
    """Register those that are waiting."""
    with _lock:
        while _waiting:
            _waiting.pop(0)()
