"""Trial values of symbolic arguments, so that they can be checked while a model is being built."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import find_rng_nodes
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, graph_inputs
from pytensor.tensor.random.op import RNGConsumerOp

from pmhmm._compat.versions import new_rng
from pmhmm.ops.graphs.exclusive import exclusively
from pmhmm.ops.graphs.layout import Shape, Tensor, lengths, static, substituted

KnownShape = tuple[int | None, ...]
# Rewriting a graph takes longer than running it once. Only a shape is worth it.
_AS_IT_IS = Mode(linker="py", optimizer="minimum_compile")


def _at_start(tensor: Tensor, model: pm.Model, free: list[Tensor], jitter: bool) -> Tensor:
    values = make_initial_point_expression(
        free_rvs=free,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        jitter_rvs={rv for rv in free if jitter and rv.dtype.startswith("float")},
    )
    return graph_replace(tensor, dict(zip(free, values, strict=True)), strict=False)


def trial_values(tensor: Tensor, mode: Any = _AS_IT_IS) -> list[np.ndarray]:
    """Return the tensor at the model's initial point and at a jittered one; none if it has none."""
    if isinstance(tensor, Constant):
        return [tensor.data]
    if isinstance(tensor, SharedVariable):
        return [tensor.get_value(borrow=True)]
    if any(not isinstance(v, SharedVariable) for v in explicit_graph_inputs([tensor])):
        return []
    model = pm.Model.get_context(error_if_none=False)
    above = set(ancestors([tensor]))
    free = [rv for rv in model.free_RVs if rv in above] if model else []
    seen = [rv for rv in model.observed_RVs if rv in above] if model else []
    try:
        with (
            exclusively(cxx="", mode="FAST_COMPILE"),
            warnings.catch_warnings(action="ignore"),
            np.errstate(all="ignore"),
        ):
            data = {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in seen}
            (tensor,) = substituted([tensor], {rv: rv for rv in free} | data) if data else (tensor,)
            trials = (
                [_at_start(tensor, model, free, j) for j in (False, True)] if free else [tensor]
            )
            seeded = {rng: new_rng(n) for n, rng in enumerate(find_rng_nodes(trials))}
            return list(
                pytensor.function([], graph_replace(trials, seeded, strict=False), mode=mode)()
            )
    except Exception:
        # A graph that cannot be run yet is not ours to report. The checks at run time remain.
        return []


def is_fixed(tensor: Tensor) -> bool:
    """Whether no random variable goes into it."""
    return not any(v.owner and isinstance(v.owner.op, RNGConsumerOp) for v in ancestors([tensor]))


def is_constant(tensor: Tensor) -> bool:
    """Whether not even `pm.set_data` can change it."""
    return all(isinstance(root, Constant) for root in graph_inputs([tensor]))


def current_value(tensor: Tensor) -> np.ndarray:
    """Evaluate a tensor of constants and shared variables, without generating code for it."""
    if isinstance(tensor, Constant):
        return tensor.data
    with exclusively(cxx="", mode="FAST_COMPILE"):
        return pytensor.function([], tensor)()


def known(shape: Shape) -> KnownShape:
    """Return each length as it is now, or None where it cannot be told."""
    if None not in static(shape):
        return static(shape)
    trials = trial_values(
        pt.stack([pt.as_tensor(n).astype("int64") for n in shape]), "FAST_COMPILE"
    )
    return tuple(map(int, trials[0])) if trials else static(shape)


def known_shape(tensor: Any) -> KnownShape:
    """Return the tensor's shape as it is now."""
    return known(lengths(tensor))
