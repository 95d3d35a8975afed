"""The likelihood of returns: a normal or Student t emission whose scale alone depends on the state.

A kernel makes their densities as it needs them. The general form, which functions on a result use,
is that of any `GridParts`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor import config

from pmhmm.distributions.gridded.parts import GridParts
from pmhmm.distributions.gridded.points import Trial
from pmhmm.inputs.observed import fill_gaps
from pmhmm.kernels.volatility.switching import Switching
from pmhmm.ops.base.value_and_gradient import NO_WEIGHTS
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import require, with_parameter_checks
from pmhmm.ops.graphs.layout import (
    Shape,
    Tensor,
    broadcast,
    expanded,
    flatten_leading,
    joined,
    lengths,
    positions,
)
from pmhmm.ops.grid_search import VolatilityTrial
from pmhmm.ops.survival import safe_log
from pmhmm.ops.volatility import VolatilityLikelihood

_NO_SHAPES = pt.constant(np.empty((1, 0)))


class ErrorLaw(NamedTuple):
    """The emission's parameters, which broadcast to (..., T, N)."""

    mean: Tensor
    scale: Tensor
    nu: Tensor | None


class _Problem(NamedTuple):
    chain: Chain
    inputs: list[Tensor]  # those of `kernels.volatility.likelihood`
    shape: Shape  # (..., T)
    constant: Tensor  # (...) what the kernel leaves out of the log-likelihood


def _by_law(values: Tensor, laws: Shape) -> Tensor:
    return flatten_leading(expanded(values, (*laws, lengths(values)[-1])), 1)


@dataclass(frozen=True)
class ReturnsParts(GridParts):
    """Its emission is a `pm.Normal` or a `pm.StudentT`."""

    @property
    def error_law(self) -> ErrorLaw:
        """The emission's parameters."""
        node = self.emission.components[0].owner
        *nu, mean, scale = node.op.dist_params(node)
        return ErrorLaw(mean, scale, nu[0] if nu else None)

    @property
    def has_own_kernel(self) -> bool:
        """Whether the kernel for returns serves."""
        fills_blocks = "regimes" not in self.parameters or (self.dynamics.size or 0) % 8 == 0
        return fills_blocks and not (self.options or self.dynamics.is_compact(self.parameters))

    def chain_for_kernel(self) -> Chain:
        """Return the chain in a form that `kernels.volatility.moves` takes."""
        chain, regimes = self.chain(), self.dynamics.regimes
        if "regimes" not in self.parameters:
            return chain
        *outer, cells, points = lengths(logs := self.dynamics.moves(self.parameters).logs)
        of_points = logs.reshape((*outer, points, regimes, points)).swapaxes(-2, -3)
        of_regimes = safe_log(self.parameters["regimes"])
        flat = [
            of_points.reshape((*outer, cells * points)),
            of_regimes.reshape((*lengths(of_regimes)[:-2], regimes**2)),
        ]
        structure = Switching(regimes, self.dynamics.use == "trial")
        return replace(chain, structure=structure, table=joined(flat))

    def _kernel_order(self, cells: Tensor, undo: bool = False) -> Tensor:
        """Put the cells of each regime together, on the last axis."""
        if "regimes" not in self.parameters:
            return cells
        pair = (self.dynamics.regimes, -1) if undo else (-1, self.dynamics.regimes)
        return cells.reshape((*lengths(cells)[:-1], *pair)).swapaxes(-1, -2).reshape(lengths(cells))

    def shapes(self, nu: Tensor) -> Tensor:
        """Return the kernel's `shapes` on the last axis, which has length 1 in `nu`."""
        return nu

    def _problem(self, value: Tensor) -> _Problem:
        if self.series.type.shape != (1,):
            fits = pt.eq(self.series.shape[0], lengths(value)[-1])
            value = require(value, fits, "series needs one label for each row of the data.")
        filled, gaps = fill_gaps(value, self.missing, self.emission.support)
        (mean, scale, nu), chain = self.error_law, self.chain_for_kernel()
        laws = broadcast((1,), *(lengths(each)[:-1] for each in (scale, nu) if each is not None))
        shapes, constant = _NO_SHAPES, pt.constant(-np.log(2 * np.pi) / 2, dtype="float64")
        if nu is not None:
            shapes, nu = _by_law(self.shapes(nu := nu.astype("float64")), laws), nu[..., 0]
            constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(np.pi * nu) / 2
        residuals = filled - mean[..., 0]
        shape = chain.data_shape(lengths(residuals), lengths(gaps), laws)
        panel = chain.panel(shape)
        inputs = [
            expanded(residuals, shape).ravel(),
            expanded(pt.switch(gaps, -1, positions(laws)), shape).ravel(),
            self._kernel_order(_by_law(scale, laws)),
            shapes,
            *panel._replace(init=self._kernel_order(panel.init)),
        ]
        rules = self.emission.log_density(value, self.missing)[1]
        chain = replace(chain, rules=chain.rules + rules)
        return _Problem(chain, inputs, shape, expanded(constant * ~gaps, shape).sum(axis=-1))

    def trial(self, value: Tensor) -> Trial:
        if not self.has_own_kernel:
            return super().trial(value)
        chain, inputs, _, _ = self._problem(value)
        overall, *by_cell = VolatilityTrial(chain.structure)(*inputs)
        init, *by_cell = (self._kernel_order(each, undo=True) for each in (inputs[-2], *by_cell))
        return Trial(chain.rules, init, [overall, *by_cell])

    def logp(self, value: Tensor) -> Tensor:
        if not self.has_own_kernel:
            return super().logp(value)
        parts, suits = self.on_its_grid(value)
        chain, inputs, shape, constant = parts._problem(value)
        by_series = VolatilityLikelihood(chain.structure)(*inputs, NO_WEIGHTS)
        logp = by_series.reshape((*shape[:-1], -1)).sum(axis=-1) + constant
        return with_parameter_checks(logp.astype(config.floatX), suits + chain.rules, is_logp=True)
