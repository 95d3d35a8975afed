"""A private copy of a model, into which one series after another is put."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, walk
from pytensor.scalar import Cast
from pytensor.tensor.shape import Shape, Shape_i

from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.inputs.observed import GAP
from pmhmm.ops.graphs.layout import Tensor


@dataclass
class Series:
    """What one series changes in the model."""

    values: dict[str, np.ndarray] = field(default_factory=dict)  # by pm.Data
    dims: dict[str, tuple[int, Any]] = field(default_factory=dict)  # length, and labels or None
    times: dict[str, pd.Index | None] = field(default_factory=dict)  # by pmhmm variable


def _uncast(value: Tensor) -> Tensor:
    is_cast = value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast)
    return value.owner.inputs[0] if is_cast else value


def _value_inputs(tensor: Tensor) -> list[Tensor]:
    node = tensor.owner
    return node.inputs if node and not isinstance(node.op, Shape | Shape_i) else []


def _indexes(value: Any, ndim: int) -> list[pd.Index | None]:
    """Return each axis's labels. Those that pandas makes up are none."""
    if isinstance(value, xr.DataArray):
        return [value.indexes.get(dim) for dim in value.dims]
    if isinstance(value, pd.Series | pd.DataFrame):
        return [None if axis.equals(pd.RangeIndex(len(axis))) else axis for axis in value.axes]
    return [None] * ndim


class Template:
    """A copy of a model, whose observed ``pm.Data`` can hold gaps."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model = cloudpickle.loads(cloudpickle.dumps(model))
        self.containers = {v.name: v for v in model.data_vars if isinstance(v, SharedVariable)}
        if not self.containers:
            raise ValueError("the model has no pm.Data. Hold its series in one, to be replaced.")
        self.dims = {name: model.named_vars_to_dims.get(name, ()) for name in self.containers}
        self.markers: dict[str, Any] = {}  # what stands for a gap, where there may be any
        self.observers: dict[str, Tensor] = {}
        for rv in dict.fromkeys(model.observed_RVs):
            if isinstance(rv.owner.op, HiddenStateRV):
                self._adopt(rv)

    def _adopt(self, rv: Tensor) -> None:
        """Find the pm.Data that a pmhmm variable observes, and make room for gaps in it."""
        model, value = self.model, self.model.rvs_to_values[rv]
        flags = rv.owner.op.parts(rv.owner.inputs).missing
        sources = set(ancestors([value])).difference(ancestors([flags]))
        held = [v for v in self.containers.values() if v in sources]
        self.markers |= {v.name: np.nan for v in held if v.dtype.startswith("float")}
        if len(held) != 1 or held[0].ndim != value.ndim:
            return
        (data,) = held
        self.observers[data.name] = rv
        self.dims[data.name] = self.dims[data.name] or model.named_vars_to_dims.get(rv.name, ())

        # Integers have no NaN. A marker does instead, if nothing else would take it for a number.
        others = [model.rvs_to_values[other] for other in model.observed_RVs if other is not rv]
        readers = [*model.basic_RVs, *model.potentials, *model.deterministics, *others]
        is_private = data not in set(walk(readers, _value_inputs))
        if data.dtype.startswith("int") and _uncast(value) is data and is_private:
            marker = self.markers[data.name] = np.iinfo(data.dtype).min
            gap = np.array(np.nan if value.dtype.startswith("float") else GAP, value.dtype)
            marked = pt.switch(pt.eq(data, marker), gap, value)
            del model.values_to_rvs[value]
            model.create_value_var(rv, transform=None, default_transform=None, value_var=marked)

    def _named(self, dataset: Any) -> dict[str, Any]:
        names = list(self.containers)
        if isinstance(dataset, pd.DataFrame) and len(names) > 1:
            dataset = dict(dataset.items())
        if not isinstance(dataset, Mapping):
            if len(names) > 1:
                raise TypeError(
                    f"the data are of type {type(dataset).__name__}, but the model has several "
                    f"pm.Data, {names}, so they must be a dict by name."
                )
            return {names[0]: dataset}
        known = {k if k in names else self.model.name_for(str(k)): v for k, v in dataset.items()}
        if not known or not set(known) <= set(names):
            raise ValueError(f"the data have {list(dataset)}, but the model's pm.Data are {names}.")
        return known

    def _converted(self, name: str, value: Any) -> np.ndarray:
        container = self.containers[name]
        masked = np.ma.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
        gaps = np.ma.getmaskarray(masked) | pd.isna(masked.data)
        if masked.ndim != container.ndim:
            raise ValueError(
                f"{name!r} has shape {masked.shape}, but its pm.Data has ndim {container.ndim}."
            )
        present = masked.data[~gaps]
        present = np.array(present.tolist()) if present.dtype == object else present
        if present.dtype.kind not in "biuf":
            raise TypeError(f"{name!r} must hold numbers, but holds {present.dtype}.")
        if present.size == 0:
            raise ValueError(f"{name!r} is empty or all gaps, but must hold at least one value.")
        if gaps.any() and name not in self.markers:
            raise ValueError(
                f"{name!r} has gaps, which only the data that a pmhmm variable observes may have. "
                "If these are such data, make their pm.Data of floats."
            )
        values = np.full(masked.shape, self.markers.get(name, 0), container.dtype)
        with np.errstate(all="ignore"):
            values[~gaps] = present
        is_float = container.dtype.startswith("float")
        if (wrong := np.isinf(values[~gaps]) if is_float else values[~gaps] != present).any():
            rule = "data must be finite" if is_float else f"its pm.Data holds {container.dtype}"
            raise ValueError(f"{name!r} has the value {present[wrong][0]}, but {rule}.")
        return values

    def read(self, dataset: Any) -> Series:
        """Check one entry of `datasets`, and return a copy in the model's own types."""
        series, indexes = Series(), {}
        for name, value in self._named(dataset).items():
            if isinstance(value, xr.DataArray) and set(value.dims) == set(self.dims[name]):
                value = value.transpose(*self.dims[name])
            series.values[name] = self._converted(name, value)
            indexes[name] = _indexes(value, series.values[name].ndim)
            if (rv := self.observers.get(name)) is not None:
                series.times[rv.name] = indexes[name][-rv.owner.op.ndim_supp]

        # The pm.Data that stay as they are must fit too.
        first: dict[str, str] = {}
        for name, container in self.containers.items():
            shape = series.values.get(name, container.get_value(borrow=True)).shape
            own = indexes.get(name, [None] * len(shape))
            for dim, length, index in zip(self.dims[name], shape, own, strict=False):
                if dim is None:
                    continue
                size, labels = series.dims.get(dim, (length, None))
                pair = f"{first.setdefault(dim, name)!r} and {name!r} share the dim {dim!r}"
                if size != length:
                    raise ValueError(f"{pair}, but have lengths {size} and {length}.")
                if labels is not None and index is not None and not index.equals(labels):
                    raise ValueError(f"{pair}, but their labels differ.")
                series.dims[dim] = length, labels if index is None else index
        for dim, (length, labels) in series.dims.items():
            stated = self.model.coords.get(dim)
            if labels is None and stated is not None and len(stated) == length:
                series.dims[dim] = length, stated  # as `pm.set_data` has it
        return series

    def _swap(self, new: Series, old: Series) -> None:
        """Put `new` in the model, noting in `old` what it replaces."""
        for name, values in new.values.items():
            old.values[name] = self.containers[name].get_value(borrow=True)
            self.containers[name].set_value(values)
        for dim, (length, labels) in new.dims.items():
            size, stated = self.model.dim_lengths[dim], self.model.coords.get(dim)
            is_settable = isinstance(size, SharedVariable)  # or else it follows from the data
            old.dims[dim] = int(size.get_value()) if is_settable else 0, stated
            if is_settable:
                size.set_value(length)
            self.model.coords[dim] = None if labels is None else tuple(labels)
        for name, index in new.times.items():
            op = self.model[name].owner.op
            old.times[name], op.labels = op.labels.time, op.labels._replace(time=index)

    @contextmanager
    def holding(self, series: Series) -> Iterator[pm.Model]:
        """Enter the model, with the series in it. Nothing is left behind for the next one."""
        old = Series()
        try:
            self._swap(series, old)
            with self.model:
                yield self.model
        finally:
            self._swap(old, Series())
