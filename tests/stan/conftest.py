import pytest
from stan_harness import Expressions

WIDEST = {"pure": 0, "portable": 2, "avx2": 4, "header": 8}


def pytest_generate_tests(metafunc):
    """Every test of a compiled program runs in pure Stan and with the C++ header."""
    if any(isinstance(each, Expressions) for each in vars(metafunc.module).values()):
        engines = getattr(metafunc.module, "ENGINES", ["pure", "header"])
        metafunc.parametrize("engine", engines, indirect=True)


@pytest.fixture(autouse=True)
def engine(request, monkeypatch):
    name = getattr(request, "param", "header")
    monkeypatch.setenv("PMHMM_WIDEST", str(WIDEST[name]))
    return name
