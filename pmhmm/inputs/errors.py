"""Errors that say whose argument was wrong."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Begin the message of a ValueError or TypeError with `subject`, in place of an inner one."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if len(error.args) == 1:
            cause = error.__dict__.setdefault("pmhmm_cause", error.args[0])
            error.args = (f"{subject}: {cause}",)
        raise
