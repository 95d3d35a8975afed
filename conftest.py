"""The docstrings' examples are about the models, and need no generated code."""

import signal

import pytensor
import pytest

# A shell's background job starts with interrupts ignored, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _interpret_doctests(request):
    flags = (
        {"mode": "FAST_COMPILE", "cxx": ""} if isinstance(request.node, pytest.DoctestItem) else {}
    )
    with pytensor.config.change_flags(**flags):
        yield
