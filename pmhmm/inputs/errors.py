"""Errors that say whose argument was wrong, and warnings that point at the user's call."""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def errors_named_after(subject: str) -> Iterator[None]:
    """Begin the message of a ValueError or TypeError with `subject`, in place of an inner one."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if len(error.args) == 1:
            cause = error.__dict__.setdefault("pmhmm_cause", error.args[0])
            is_named = str(cause).startswith(f"{subject}()")  # as Python's own about arguments
            error.args = (cause if is_named else f"{subject}: {cause}",)
        raise


class PmhmmWarning(UserWarning):
    """The category of all of pmhmm's warnings."""


def warn(message: str) -> None:
    """Issue a warning that points at the user's own call."""
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), start=1)
    ours = [
        n for n, (frame, _) in frames if frame.f_globals.get("__name__", "").startswith("pmhmm.")
    ]
    warnings.warn(message, PmhmmWarning, stacklevel=ours[-1] + 1)
