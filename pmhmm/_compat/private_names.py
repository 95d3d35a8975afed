"""Looking up names that another package does not promise to keep."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from typing import Any


class UnsupportedVersion(ImportError):
    """A package has dropped something that pmhmm cannot do without."""


@contextmanager
def reaching_into(package: str) -> Iterator[None]:
    """Turn a missing name into an error that says which package to change."""
    try:
        yield
    except UnsupportedVersion:
        raise
    except (AttributeError, ImportError) as error:
        raise UnsupportedVersion(
            f"pmhmm does not work with {package} {version(package)}: {error}. Upgrade pmhmm, or "
            f"install a version of {package} that it supports; `pip check` names those."
        ) from error


def private(module: str, name: str, otherwise: Any = None) -> Any:
    """Return a name from a module. If it is gone, return `otherwise`, or else raise."""
    try:
        with reaching_into(module.partition(".")[0]):
            return getattr(import_module(module), name)
    except UnsupportedVersion:
        if otherwise is None:
            raise
        return otherwise
