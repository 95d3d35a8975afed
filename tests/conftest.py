import gc
import os
import sys
import tomllib
from pathlib import Path

import pymc as pm
import pytensor
import pytest
from hypothesis import HealthCheck, settings

from pmhmm.kernels.chains import dense
from pmhmm.posterior.routes import solver

sys.path.insert(0, str(Path(__file__).with_name("support")))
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
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # they take longer than these tests run
# Graphs and compilers make millions of small objects, and a collection visits all that live.
gc.set_threshold(300_000, 20, 100)
pytensor.config.traceback__limit = 0


def pytest_configure(config):
    import quick_pytensor

    quick_pytensor.remember_queries()
    quick_pytensor.remember_c_code()
    config.addinivalue_line("filterwarnings", "error::pmhmm.inputs.errors.PmhmmWarning")
    expected = os.environ.get("EXPECTED_PYMC")
    if expected and not pm.__version__.startswith(f"{expected}."):
        raise pytest.UsageError(f"Expected PyMC {expected}, but found {pm.__version__}.")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    tiers = tomllib.loads(Path(__file__).with_name("tiers.toml").read_text())
    for item in items:
        name, _, case = item.name.removesuffix("]").partition("[")
        for tier, files in tiers.items():
            if case not in files.get(item.path.stem, {}).get(name, [case]):
                item.add_marker(tier)


def pytest_runtest_teardown():
    # What outlives a test is mostly compilers' caches, which need not be visited again.
    gc.collect(1)
    gc.freeze()


@pytest.fixture
def without_code_generation():
    """Skip PyTensor's code generation, which takes seconds a graph. The kernels are the same."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def interpreted(without_code_generation, monkeypatch):
    """Also take the kernel for any number of states. `test_exactness` holds those for one."""
    monkeypatch.setattr(dense, "MOST_LANES", 0)


@pytest.fixture(autouse=True, scope="session")
def _always_kernels():
    """Small results would never reach the kernels. `test_routes` holds NumPy's against them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "COMPILING_SECONDS", 0)
        yield
