"""The private and undocumented names of PyMC and PyTensor that pmhmm uses."""

from typing import Any

from pymc.distributions.mixture import MixtureRV

from pmhmm._compat.private_names import private

# The dispatchers through which a random variable gets its logp, support point and resizing.
register_logp = private("pymc.logprob.abstract", "_logprob").register
register_support_point = private("pymc.distributions.distribution", "_support_point").register
register_resizing = private("pymc.distributions.shape_utils", "_change_dist_size").register

# Hurdles are mixtures too, but do not derive from the public class.
ANY_MIXTURE = private("pymc.distributions.mixture", "_BaseMixtureRV", otherwise=MixtureRV)

# What lets PyTensor cache a compiled graph that calls one of our Ops.
_NUMBA_DISPATCH = "pytensor.link.numba.dispatch.basic"
register_for_numba = private(_NUMBA_DISPATCH, "register_funcify_and_cache_key")
numba_njit = private(_NUMBA_DISPATCH, "numba_njit")
compile_numba_function_src = private("pytensor.link.numba.cache", "compile_numba_function_src")


def set_print_name(op_class: Any, name: str) -> None:
    """Say what PyMC calls a random variable when it prints a model."""
    op_class._print_name = (name, f"\\operatorname{{{name}}}")


def print_name(op: Any) -> str:
    """Return what PyMC calls a random variable."""
    return getattr(op, "_print_name", (type(op).__name__.removesuffix("RV"),))[0]


def with_transforms(model: Any, transforms: dict[Any, Any]) -> Any:
    """Return a view of a model with other transforms. PyMC's own copy refuses any `initval`."""
    view = object.__new__(type(model))
    view.__dict__.update(model.__dict__)
    for name in ("rvs_to_values", "values_to_rvs", "rvs_to_transforms"):
        setattr(view, name, dict(getattr(model, name)))
    for rv, transform in transforms.items():
        del view.values_to_rvs[view.rvs_to_values[rv]]
        view.create_value_var(rv, transform=transform, default_transform=None)
    return view
