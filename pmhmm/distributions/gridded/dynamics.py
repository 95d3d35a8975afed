"""The chain of a continuous state on a grid (Kitagawa 1987; Langrock 2011).

With A regimes, cell i A + a is point i in regime a.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm._compat.versions import logsumexp, quotient
from pmhmm.distributions.base.parts import LongRunLaw, Parameters
from pmhmm.distributions.discrete.markov import at_starts
from pmhmm.distributions.gridded.state_transforms import LINKS
from pmhmm.inputs.dists import evaluated
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.inputs.probabilities import probability_rule
from pmhmm.inputs.shapes import Argument
from pmhmm.intervals import log_cells
from pmhmm.kernels.chains.banded import Lattice
from pmhmm.kernels.chains.normal_moves import Gaussian
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, broadcast, expanded, joined, lengths
from pmhmm.ops.grid_stationary import solve_on_grid
from pmhmm.ops.stationary import solve_stationary
from pmhmm.ops.survival import safe_log

AR1_PARAMETERS = ("constant", "phi", "sigma")


class Moves(NamedTuple):
    """Where the state goes from each point, in the regime that it enters."""

    logs: Tensor  # (..., T, M, N), normalised
    log_total: Tensor  # (..., T, M, 1) before that
    rules: list[Rule]


def _normalised(logs: Tensor) -> tuple[Tensor, Tensor]:
    total = logsumexp(logs, axis=-1)[..., None]
    return logs - total, total


@dataclass(frozen=True)
class Gridded:
    """Parameters: an AR1's, or `transitions`; `regimes`, `init`, `lower` and `upper` if given.

    `g` and `regime` stand for each cell's values in the user's graphs. A grid adds its points `x`,
    of which g is the link, and their `spacing`.
    """

    transitions: tuple[str, ...]  # none for an AR1; else one, or one for each regime
    rule: Literal["density", "cell"]
    link: str
    size: int | None  # None unless the grid is stated
    regimes: int  # 1 if there are none
    init_is_law: bool  # as opposed to probabilities
    init_per_series: bool
    safe_spacing: float | None  # one known to resolve the emission, which then has one mode
    # A "trial" grid serves the search for one. A "whole" one has all of `init`, if need be at its
    # ends; the likelihood alone can do without the part that the data rule out.
    use: Literal["likelihood", "trial", "whole"] = "likelihood"

    @property
    def states(self) -> None:
        return None

    @property
    def labelled(self) -> int | None:
        return self.regimes

    @property
    def cells(self) -> int | None:
        return self.size and self.size * self.regimes

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        found, core = {}, "regimes" in parameters
        for name in self.transitions:
            shape = lengths(parameters[name])
            remark = ". Its last axis goes with g; to vary by regime, take `(g, regime)`" * core
            found[name] = Argument(name, shape[:-1], shape[-1:], "row of moves", remark=remark)
        for name in {*AR1_PARAMETERS, "rho"} & parameters.keys():
            shape = lengths(parameters[name])
            outer = max(len(shape) - core, 0)
            found[name] = Argument(name, shape[:outer], shape[outer:], "row" if core else "value")
        if core:
            shape = lengths(parameters["regimes"])
            found["regimes"] = Argument("regimes", shape[:-2], shape[-2:], "matrix")
        if "init" in parameters:
            shape = lengths(parameters["init"])
            outer = len(shape) - self.init_per_series - (not self.init_is_law)
            found["init"] = Argument("init", shape[:outer], shape[outer:], timed=False)
        return dict(sorted(found.items()))

    def solves_for_start(self, parameters: Parameters) -> bool:
        """Whether the start is the matrix's stationary distribution, as no formula serves."""
        is_plain = not self.transitions and self.size is None and "regimes" not in parameters
        return "init" not in parameters and not is_plain

    def is_compact(self, parameters: Parameters) -> bool:
        """Whether the moves are normal and vary in time, so that no matrices are stored."""
        if self.transitions or self.rule == "cell" or "regimes" in parameters:
            return False
        shapes = (parameters[name].type.shape[-1:] for name in AR1_PARAMETERS)
        return any(shape not in ((), (1,)) for shape in shapes)

    def ar1(self, parameters: Parameters) -> list[Tensor]:
        """Return the constant, phi and sigma, which broadcast to (..., T, M)."""
        found = []
        for name in AR1_PARAMETERS:
            value = parameters[name]
            if "regimes" not in parameters or value.ndim == 0:
                value = value[..., None]
            elif value.type.shape[-1] != 1:
                value = value[..., parameters["regime"]]
            found.append(value)
        if self.use == "trial":  # on a grid that is too coarse the state could not move at all
            found[2] = pt.maximum(found[2], parameters["spacing"] / 3)
        return found

    def ar1_rules(self, parameters: Parameters) -> list[Rule]:
        """Return the conditions on an AR1."""
        constant, phi, sigma = (parameters[name] for name in AR1_PARAMETERS)
        finite = pt.all(abs(constant) < np.inf) & pt.all(abs(phi) < np.inf)
        positive = Rule((sigma > 0) & (sigma < np.inf), "0 < sigma < inf")
        rho = [Rule(abs(parameters["rho"]) < 1, "-1 < rho < 1")] if "rho" in parameters else []
        return [Rule(finite, "phi and constant are finite"), positive, *rho]

    def on_points(self, dist: Tensor, parameters: Parameters) -> tuple[Tensor, list[Rule]]:
        """Return the log weight that a distribution gives each point, on a new last axis."""
        link, half = LINKS[self.link], parameters["spacing"] / 2
        x = pt.shape_padright(parameters["x"], dist.ndim)
        logs, rules = evaluated(guarded_logp, dist, [link.state(x)], 0)
        if self.rule == "cell":
            logs = log_cells(dist, link.state(x - half), link.state(x + half))
        else:
            logs = logs + link.log_slope(x) + pt.log(2 * half)
        return pt.moveaxis(logs.astype("float64"), 0, -1), rules

    def moves(self, parameters: Parameters) -> Moves:
        """Evaluate the transition between all points."""
        g = parameters["g"]
        if not self.transitions:
            constant, phi, sigma = self.ar1(parameters)
            if self.rule == "cell":
                logs, _ = self.on_points(pm.Normal.dist(constant + phi * g, sigma), parameters)
            else:
                distance = parameters["x"] - (constant + phi * g)[..., None]
                logs = distance**2 * (-0.5 / sigma**2)[..., None]
            return Moves(*_normalised(logs), self.ar1_rules(parameters))
        rules: list[Rule] = []
        for regime, name in enumerate(self.transitions):
            own, more = self.on_points(parameters[name], parameters)
            own = expanded(own, broadcast(lengths(own), (lengths(g)[0], 1)))
            chosen = pt.eq(parameters["regime"], regime)[:, None]
            logs, rules = pt.switch(chosen, own, logs) if regime else own, rules + more
        logs, total = _normalised(logs)
        message = "from each point of the grid, `transition` has finite mass on the grid"
        return Moves(logs, total, [Rule(abs(total) < np.inf, message, is_bound=False), *rules])

    def _matrix(self, parameters: Parameters, logs: Tensor) -> Tensor:
        """Return log Γ, (..., M, M), from `Moves.logs`."""
        if "regimes" not in parameters:
            return logs
        *outer, cells, points = lengths(logs)
        by_regime = logs.reshape((*outer, points, 1, self.regimes, points)).swapaxes(-1, -2)
        both = by_regime + safe_log(parameters["regimes"])[..., None, :, None, :]
        return both.reshape((*lengths(both)[:-4], cells, cells))

    def stationary_law(self, parameters: Parameters, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and sd that an AR1's first values imply, which broadcast to (..., S)."""
        constant, phi, sigma = (at_starts(p, 1, starts)[..., 0] for p in self.ar1(parameters))
        return quotient(constant, 1 - phi), sigma / pt.sqrt((1 - phi) * (1 + phi))

    def stationarity_rule(self, parameters: Parameters, starts: Tensor) -> Rule:
        """Return the condition for that law to exist."""
        phi = at_starts(self.ar1(parameters)[1], 1, starts)
        return Rule(abs(phi) < 1, "-1 < phi < 1; else pass `init`", about_start=True)

    def _law_on_points(self, law: Tensor, parameters: Parameters) -> tuple[Tensor, list[Rule]]:
        logs, rules = self.on_points(law, parameters)
        if self.size:
            return _normalised(logs)[0], rules
        if self.use != "whole":
            return logs, rules
        x, half = parameters["x"], parameters["spacing"] / 2
        ends = pt.shape_padright(pt.stack([x[0] - half, x[-1] + half]), law.ndim)
        try:
            cdf = pt.exp(evaluated(pm.logcdf, law, [LINKS[self.link].state(ends)], 0)[0])
        except NotImplementedError:
            return logs, rules
        for end, beyond in ((0, cdf[0]), (-1, 1 - cdf[1])):
            logs = logs[..., end].set(pt.logaddexp(logs[..., end], pt.log(pt.maximum(beyond, 0))))
        return logs, rules

    def _start(self, parameters: Parameters, starts: Tensor) -> tuple[Tensor, list[Rule]]:
        """Return log `init`, which broadcasts to (..., S, M)."""
        if self.solves_for_start(parameters):
            if self.is_compact(parameters):
                first = {name: at_starts(parameters[name], 0, starts) for name in AR1_PARAMETERS}
                matrix = self.moves(parameters | first).logs
            else:
                matrix = self._matrix(parameters, self.moves(parameters).logs)
                matrix = at_starts(matrix, 2, starts)
            init = solve_on_grid(pt.exp(matrix))
            message = "the grid has one stationary distribution; else refine it, or pass `init`"
            return safe_log(init), [Rule(~pt.isnan(init), message, about_start=True)]
        if "init" not in parameters:
            law = pm.Normal.dist(*self.stationary_law(parameters, starts))
            rule = self.stationarity_rule(parameters, starts)
            return self._law_on_points(law, parameters)[0], [rule]

        init = parameters["init"]
        if self.init_is_law:
            logs, rules = self._law_on_points(init, parameters)
        else:
            logs, rules = safe_log(init), [probability_rule(init, "init")]
        logs = logs if self.init_per_series else pt.expand_dims(logs, -2)
        if self.init_is_law and "regimes" in parameters:
            shares = solve_stationary(at_starts(parameters["regimes"], 2, starts))
            both = logs[..., None] + safe_log(shares)[..., None, :]
            logs = both.reshape((*lengths(both)[:-2], lengths(parameters["g"])[0]))
            rules.append(Rule(~pt.isnan(shares), "regimes has one stationary distribution"))
        return logs, [rule._replace(about_start=True) for rule in rules]

    def normal_table(self, parameters: Parameters, mean: Tensor, sigma: Tensor) -> Tensor:
        """Return a `Gaussian`'s table, from means (..., T, N) and sds (..., T, 1)."""
        first, spacing = parameters["x"][0], parameters["spacing"]
        return joined([(mean - first) / spacing, 0.5 * (spacing / sigma) ** 2, pt.zeros(1)])

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        init, rules = self._start(parameters, starts)
        if "regimes" in parameters:
            rules.append(probability_rule(parameters["regimes"], "regimes"))
        if self.size:
            rules.append(Rule(parameters["spacing"] > 0, "the grid's lower < upper"))
        is_trial = self.use == "trial"
        if self.is_compact(parameters):
            constant, phi, sigma = self.ar1(parameters)
            table = self.normal_table(parameters, constant + phi * parameters["x"], sigma)
            rules += self.ar1_rules(parameters)
            return Chain(Gaussian(is_trial=is_trial), table, init, starts, rules)
        moves = self.moves(parameters)
        *outer, cells, _ = lengths(matrix := self._matrix(parameters, moves.logs))
        table = matrix.reshape((*outer, cells * cells))
        return Chain(Lattice(is_trial=is_trial), table, init, starts, rules + moves.rules)

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        matrix = pt.exp(self._matrix(parameters, self.moves(parameters).logs))
        reported = parameters.get("regimes", matrix)
        leaving = (reported * (1 - pt.eye(reported.shape[-1]))).sum(axis=-1)
        return LongRunLaw(solve_stationary(matrix), 1 / leaving)
