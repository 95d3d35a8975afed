"""The docstrings' examples are about the models, and need no generated code."""

import pytensor
import pytest


@pytest.fixture(autouse=True)
def _interpret_doctests(request):
    flags = (
        {"mode": "FAST_COMPILE", "cxx": ""} if isinstance(request.node, pytest.DoctestItem) else {}
    )
    with pytensor.config.change_flags(**flags):
        yield
