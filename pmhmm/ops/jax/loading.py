"""JAX is slow to import, so the Ops' JAX forms load when a graph is first prepared for it."""

import importlib.util

from pytensor.compile.mode import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import graph_rewriter

from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.graphs.rewrites import on_first_use


class MissingExtra(ImportError, AssertionError):
    """PyTensor logs and drops any error of a rewrite that is not an AssertionError."""


@graph_rewriter
def _load_dispatch(fgraph: FunctionGraph) -> None:
    if importlib.util.find_spec("jax") is not None:
        importlib.import_module("pmhmm.ops.jax.dispatch")
    elif any(isinstance(node.op, KernelOp) for node in fgraph.apply_nodes):
        raise MissingExtra('JAX is not installed. In a clone of pmhmm, run `pip install ".[jax]"`.')


@on_first_use
def _register() -> None:
    # Before constant folding, which can remove every sign that the graph is pmhmm's.
    optdb.register("pmhmm_load_jax_dispatch", _load_dispatch, "jax", position=0.05)
