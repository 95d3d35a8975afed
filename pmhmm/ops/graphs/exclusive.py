"""PyTensor's settings, rewriters and compiled functions may serve only one thread at a time."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytensor

_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # the thread that held it does not exist in the child
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def exclusively(**flags: Any) -> Iterator[None]:
    """Have pmhmm's calls in other threads wait, with any of PyTensor's flags changed meanwhile."""
    with _lock, pytensor.config.change_flags(**flags):
        yield
