"""The options that the families share. Each signature spells them out, for editors to complete."""

from collections.abc import Mapping
from typing import Any

_SHARED = (
    *("observed", "missing", "series", "known_states", "censored", "lags", "initial"),
    *("late_entry", "steps", "dims", "shape", "size", "initval"),
)


def shared_options(arguments: Mapping[str, Any], *also: str) -> dict[str, Any]:
    """Pick from a function's `locals()` its `kwargs`, and those options that are not None."""
    stated = {name: arguments.get(name) for name in (*_SHARED, *also)} | arguments["kwargs"]
    if stated["late_entry"] is False:
        del stated["late_entry"]
    return {name: v for name, v in stated.items() if v is not None or name not in (*_SHARED, *also)}


def all_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick from the `locals()` of a family's `__new__` all that follows the variable's name."""
    own = arguments.keys() - {"cls", "name", "kwargs", *_SHARED}
    return {name: arguments[name] for name in own} | shared_options(arguments)
