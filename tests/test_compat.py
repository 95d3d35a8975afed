"""What pmhmm takes from other packages, and what it leaves alone in them."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from types import SimpleNamespace

import numba
import numpy as np
import pymc as pm
import pytest
from helpers import ROOT, run_python

import pmhmm
from pmhmm._compat import dask_internals, numba_internals, pymc_internals
from pmhmm._compat.private_names import UnsupportedVersion, private

SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "pmhmm").rglob("*.py")}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_all_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("jax", "nutpie", "stan")]
    declared = {re.match(r"[\w-]+", each)[0] for each in sum(extras, project["dependencies"])}
    imported = {name.split(".")[0] for tree in SOURCES.values() for name in imports(tree)}
    owners = packages_distributions()
    others = imported - sys.stdlib_module_names - {"pmhmm"}
    assert [name for name in others if not declared.intersection(owners[name])] == []


def test_private_names_are_imported_in_one_place():
    is_private = re.compile(r"(?!pmhmm)(.*\._[a-z]|numba\.core|pytensor\.link\.numba)").match
    outside = (tree for path, tree in SOURCES.items() if "_compat" not in path.parts)
    assert [name for tree in outside for name in imports(tree) if is_private(name)] == []


def test_a_name_that_is_gone_is_replaced_or_reported():
    assert private("numba.core.cgutils", "gone", otherwise=1) == 1
    for module in ("numba.core.cgutils", "numba.gone"):
        with pytest.raises(UnsupportedVersion, match=f"not work with numba {numba.__version__}"):
            private(module, "gone")
    with pytest.raises(UnsupportedVersion, match="Upgrade pmhmm"):
        numba_internals.entry_point(object())


def test_numba_has_the_options_that_save_time_and_others_are_dropped():
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    assert numba_internals.supported_options(**options, gone=True) == options


def test_numba_gives_the_address_of_compiled_code():
    first, second = (numba.njit("int64()")(function) for function in (lambda: 1, lambda: 2))
    assert len({0, numba_internals.entry_point(first), numba_internals.entry_point(second)}) == 3


@pytest.mark.usefixtures("interpreted")
def test_pymc_finds_the_logp_support_point_size_and_name():
    series = pmhmm.HMM.dist([[1]], pm.Normal.dist(3), steps=2)
    assert pm.logp(series, [3, 3]).eval() == pytest.approx(-np.log(2 * np.pi))
    assert pm.distributions.distribution.support_point(series).eval().tolist() == [3, 3]
    assert pm.distributions.shape_utils.change_dist_size(series, 4).type.shape == (4, 2)
    assert pymc_internals.print_name(pm.Gamma.dist(1, 1).owner.op) == "Gamma"
    assert pymc_internals.print_name(SimpleNamespace()) == "SimpleNamespace"


def test_a_view_with_other_transforms_leaves_the_model_alone():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", initval=2.0)
    view = pymc_internals.with_transforms(model, {scale: None})
    assert [[v.name for v in each.value_vars] for each in (view, model)] == [
        ["scale"],
        ["scale_log__"],
    ]


def test_a_dask_executor_gives_its_client_or_else_serves_itself():
    from distributed.cfexecutor import ClientExecutor

    executor = ClientExecutor(client := SimpleNamespace(), retries=2)
    assert dask_internals.unwrapped(executor) == (client, {"retries": 2})
    del executor._kwargs
    assert dask_internals.unwrapped(executor) == (executor, {})


OTHER_MODEL = """
import pymc as pm, pytensor
import pytensor.link.numba.dispatch  # which brings PyTensor's own rewrites for sparse matrices
from pytensor.compile.mode import Mode, optdb
pytensor.config.cxx = ""

def rewrites(db):
    found = set(db._names)
    return found.union(*(rewrites(db[name]) for name in found if hasattr(db[name], "_names")))

def graph():
    with pm.Model() as model:
        pm.NormalMixture("y", [0.5, 0.5], pm.Normal("mu", shape=2), observed=[1.0, 2.0])
    function = model.compile_dlogp(mode=Mode("py", "fast_run")).f
    return sorted(str(node.op) for node in function.maker.fgraph.apply_nodes)

before = rewrites(optdb), graph()
import pmhmm
print((rewrites(optdb), graph()) == before)
pmhmm.marginal_logp([[0.0]], [[1.0]], [1.0])
print(len([name for name in rewrites(optdb) - before[0] if "pmhmm" in name]), graph() == before[1])
"""


def test_importing_registers_no_rewrite_and_using_changes_no_other_model():
    assert run_python(OTHER_MODEL).split() == ["True", "9", "True"]
