"""When kernels are compiled, and where they are kept."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import run_python

import pmhmm
from pmhmm.kernels.runtime import linking
from pmhmm.kernels.runtime.linking import compiled_apart

RECURRENCE = """
import numpy as np
from pmhmm.kernels.numerics.recurrence import recurrence
from pmhmm.kernels.runtime import compilation
ones = np.ones(2)
kernel = compilation.compiled(recurrence, (compilation.argument_type(ones),) * 2)
print(kernel(ones, ones)[0].tolist(), sum(kernel.stats.cache_hits.values()))
"""


def test_of_two_processes_one_compiles_and_the_other_loads_from_disk(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda _: run_python(RECURRENCE, NUMBA_CACHE_DIR=str(tmp_path)), range(2))
    assert sorted(run.strip() for run in runs) == ["[1.0, 2.0] 0", "[1.0, 2.0] 1"]


def test_kernels_work_where_nothing_can_be_written(tmp_path):
    """Permissions do not bind root, so a file stands wherever Numba would make its folder."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pmhmm.__file__).parent, tmp_path / "pmhmm", ignore=ignored)
    (tmp_path / "pmhmm" / "kernels" / "numerics" / "__pycache__").touch()
    (tmp_path / "numba").touch()
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
    code += f"{RECURRENCE}print(kernel.stats.cache_path)"
    output = run_python(code, XDG_CACHE_HOME=str(tmp_path), NUMBA_CACHE_DIR="")
    assert output.split("\n")[0] == "[1.0, 2.0] 0"
    assert sys.platform != "linux" or output.split("\n")[1] == "None"


@compiled_apart
def halve(values: np.ndarray) -> None:
    if values[0] < 0:
        raise ValueError("negative")
    values[0] /= 2


def new_caller():
    @numba.njit(nogil=True)
    def caller(values, is_needed):
        if is_needed:
            halve(values)
        return values[0]

    return caller


@pytest.mark.parametrize("in_a_thread", [False, True])
def test_a_rare_path_is_compiled_once_and_only_when_taken(monkeypatch, in_a_thread):
    requests, compiled, caller = [], linking.compiled, new_caller()
    monkeypatch.setattr(linking, "compiled", lambda *a: requests.append(a) or compiled(*a))
    assert (caller(np.ones(1), False), len(requests)) == (1, 0)
    with ThreadPoolExecutor(1) as pool:
        each = (pool.map if in_a_thread else map)(caller, np.ones((2, 1)), [True, True])
        assert (list(each), len(requests)) == ([0.5, 0.5], 1)
    with pytest.raises(ValueError, match="negative"):
        caller(-np.ones(1), True)


@pytest.mark.parametrize(
    ("cause", "error"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, RuntimeError)]
)
def test_a_rare_path_that_fails_to_compile_raises_and_can_be_tried_again(monkeypatch, cause, error):
    def fail(*_):
        raise cause

    caller = new_caller()
    with monkeypatch.context() as patch, pytest.raises(error, match="pmhmm"):  # noqa: PT012
        patch.setattr(linking, "compiled", fail)
        caller(np.ones(1), True)
    assert caller(np.ones(1), True) == 0.5
