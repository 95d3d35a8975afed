"""The private names of Dask that pmhmm uses."""

from typing import Any


def unwrapped(executor: Any) -> tuple[Any, dict[str, Any]]:
    """Return the Client behind a Dask executor and its options, or else the executor itself.

    The executor's own futures never finish if a result is lost with its worker and the task then
    fails. They serve in every other case, so they are used if the Client cannot be reached.
    """
    is_of_dask = type(executor).__module__ == "distributed.cfexecutor"
    if is_of_dask and hasattr(executor, "_client") and hasattr(executor, "_kwargs"):
        return executor._client, executor._kwargs
    return executor, {}
