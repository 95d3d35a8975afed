import os

import pymc as pm
import pytensor
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    expected = os.environ.get("EXPECTED_PYMC")
    if expected and not pm.__version__.startswith(f"{expected}."):
        raise pytest.UsageError(f"Expected PyMC {expected}, but found {pm.__version__}.")


@pytest.fixture
def interpreted():
    """Skip PyTensor's code generation, which takes seconds a graph. The kernels are the same."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
