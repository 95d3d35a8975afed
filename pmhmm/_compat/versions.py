"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import inspect
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.ndarray import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

_PYTENSOR_3 = hasattr(Op, "pullback")


class PortableOp(Op):
    """An Op whose subclasses define `pullback` and `output_shapes` on either PyTensor."""

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        """Return the outputs' shapes, given the inputs'."""
        raise NotImplementedError

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return self.output_shapes(*arguments[-2:])

    if not _PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


class PortableScalarOp(ps.BinaryScalarOp):
    """Likewise, for a function of two numbers whose result has their common type."""

    def output_types(self, types: Any) -> Any:  # newer versions find that by themselves
        return ps.upcast_out(*types)

    if not _PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


def new_rng(seed: Any = None) -> Variable:
    """Return a fresh shared random generator."""
    if _PYTENSOR_3:
        return pt.random.shared_rng(seed=seed)
    return pytensor.shared(np.random.default_rng(seed))


def idle_rng() -> Variable:
    """Return a generator that PyMC will not advance, which PyMC 5 does by drawing from it."""
    rng = new_rng()
    if not _PYTENSOR_3:
        rng.default_update = rng
    return rng


def scan_mode() -> str | None:
    """In an interpreted graph PyTensor 2 would fuse a step, and then run it number by number."""
    return "FAST_COMPILE" if pytensor.config.mode == "FAST_COMPILE" and not _PYTENSOR_3 else None


def uniforms(rng: Variable, shape: Any) -> tuple[Variable, pt.TensorVariable]:
    """Return the generator's next state, and uniform numbers on [0, 1)."""
    if _PYTENSOR_3:
        return pt.random.uniform(size=shape, rng=rng, return_next_rng=True)
    return tuple(pt.random.uniform(size=shape, rng=rng).owner.outputs)


def standard_normals(rng: Variable, shape: Any) -> pt.TensorVariable:
    """Return standard normal numbers."""
    if _PYTENSOR_3:
        return pt.random.normal(size=shape, rng=rng, return_next_rng=True)[1]
    return pt.random.normal(size=shape, rng=rng)


def quotient(numerator: Any, denominator: pt.TensorVariable) -> pt.TensorVariable:
    """Divide what may be a constant 0, on which PyTensor 2's rewrites would go round in circles."""
    return numerator / denominator if _PYTENSOR_3 else numerator * denominator**-1


def logsumexp(logs: pt.TensorVariable, axis: int) -> pt.TensorVariable:
    """`pt.logsumexp`, which in PyTensor 2 underflows unless the graph is rewritten."""
    if _PYTENSOR_3:
        return pt.logsumexp(logs, axis=axis)
    largest = pytensor.gradient.disconnected_grad(logs.max(axis=axis, keepdims=True))
    shift = pt.switch(pt.isinf(largest), 0.0, largest)
    return shift.squeeze(axis) + pt.log(pt.exp(logs - shift).sum(axis=axis))


#: The Op for `table[vector]`, in those versions that have one of its own.
ROW_LOOKUPS = tuple(filter(None, [getattr(pt.subtensor, "AdvancedSubtensor1", None)]))


def is_row_lookup(node: Apply) -> bool:
    """Whether a node with two inputs is `table[index]`, for a vector of integers."""
    name, index = type(node.op).__name__, node.inputs[1]
    if not (isinstance(index, pt.TensorVariable) and index.ndim == 1 and "int" in index.dtype):
        return False
    places = getattr(node.op, "idx_list", (0,))
    on_first_axis = places[0] == 0 and all(place == slice(None) for place in places[1:])
    return name == "AdvancedSubtensor1" or (name == "AdvancedSubtensor" and on_first_axis)


def group(idata: Any, name: str) -> xr.Dataset | None:
    """Return a group of an InferenceData or DataTree, if it has it."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return idata[name] if has_groups(idata) and name in idata.groups() else None


def has_groups(idata: Any) -> bool:
    """Whether this is a whole ArviZ result."""
    if isinstance(idata, xr.DataTree):
        return bool(idata.children)
    return hasattr(type(idata), "add_groups")


def new_result(posterior: xr.Dataset) -> Any:
    """Return an ArviZ result with that posterior."""
    import arviz as az  # slow to import

    if az.__version__.startswith("0."):
        return az.InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})


def low_rank_adaptation() -> dict[str, Any]:
    """Return the option by which nutpie adapts to correlations."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def psis_loo(idata: Any, name: str) -> np.ndarray:
    """Return each observation's expected log density, from a result's stored log-likelihood."""
    import arviz as az

    found = az.loo(idata, pointwise=True, var_name=name)
    return np.ravel(found.loo_i if az.__version__.startswith("0.") else found.elpd_i)


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})


#: What a trace's `record` needs for a kept draw. PyMC 5.28.0 has no such argument.
AFTER_WARMUP = dict.fromkeys(
    {"in_warmup"} & inspect.signature(NDArray.record).parameters.keys(), False
)
