"""The Ops in JAX: log space throughout, over a structure's edges, differentiated by JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pytensor.link.jax.dispatch import jax_funcify

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.banded import Lattice
from pmhmm.kernels.chains.normal_moves import Gaussian, log_moves
from pmhmm.kernels.numerics.uniformisation import EXTRA_TERMS, SLOWEST, SQUARINGS
from pmhmm.kernels.volatility import returns
from pmhmm.kernels.volatility.leverage import Leveraged
from pmhmm.kernels.volatility.switching import Switching
from pmhmm.limits import DEFAULT_GRID, JAX, check_supported
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.chain import Simulate
from pmhmm.ops.convolution import Convolution, ConvolutionAndGradient
from pmhmm.ops.graphs.checks import InputCheck, VaryingSize
from pmhmm.ops.graphs.markers import Marker, first_input
from pmhmm.ops.grid_search import BeginSearch
from pmhmm.ops.likelihood import Likelihood, LikelihoodAndGradient
from pmhmm.ops.logistic import LogisticRows, LogisticRowsGradient
from pmhmm.ops.matrix_products import RunningProducts, RunningProductsGradient
from pmhmm.ops.recurrence import Recurrence
from pmhmm.ops.stationary import Stationary, StationaryGradient
from pmhmm.ops.survival import LogSurvival, LogSurvivalGradient
from pmhmm.ops.uniformisation import Exponentials, ExponentialsGradient
from pmhmm.ops.volatility import VolatilityLikelihood, VolatilityLikelihoodAndGradient


def _log(x: Array) -> Array:
    """A log whose derivative at zero is zero, not NaN."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1.0, x)))


def _log_sums(logs: Array, group: Any, groups: int) -> Array:
    largest = jax.lax.stop_gradient(jax.ops.segment_max(logs, group, groups))
    shift = jnp.where(jnp.isfinite(largest), largest, 0.0)
    return shift + _log(jax.ops.segment_sum(jnp.exp(logs - shift[group]), group, groups))


def _walk(
    chain: seam.Structure, panel: tuple[Array, ...], rows: int
) -> tuple[seam.Edges, Callable[[Array], tuple[Array, Array, Array]], Array]:
    """Return the edges; a row's (is first, log init, log move); and each row's series."""
    table, which, init, starts = map(jnp.asarray, panel)
    edges = seam.edges(chain)
    if not seam.is_logarithmic(chain):
        table, init = _log(table), _log(init)
    series = jnp.searchsorted(starts, jnp.arange(rows), side="right") - 1
    move = which[series] if len(which) == len(starts) else which

    def at(row: Array) -> tuple[Array, Array, Array]:
        number, theta = series[row], table[move[row]]
        if isinstance(chain, Gaussian):
            theta = log_moves(theta)
        elif not seam.has_rows(chain):
            theta = jnp.append(theta, 0.0)[edges.factors].sum(axis=1)  # 0 for the factor -1
        return starts[number] == row, init[number], theta

    return edges, at, series


def _log_likelihood(structure: seam.Structure, log_emission: Array, *panel: Array) -> Array:
    states, rows = log_emission.shape
    edges, at, series = _walk(seam.sized(structure, states), panel, rows)
    cells = len(edges.state)

    def step(filtered: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        row, log_density = current
        is_first, log_init, log_move = at(row)
        predicted = _log_sums(filtered[edges.source] + log_move, edges.target, cells)
        joint = jnp.where(is_first, log_init, predicted) + log_density[edges.state]
        log_scale = _log_sums(joint, jnp.zeros(cells, int), 1)[0]
        return joint - jnp.where(jnp.isfinite(log_scale), log_scale, 0.0), log_scale

    _, log_scale = jax.lax.scan(step, jnp.zeros(cells), (jnp.arange(rows), log_emission.T))
    return jax.ops.segment_sum(log_scale, series, len(panel[-1]))


@jax_funcify.register(Likelihood)
@jax_funcify.register(LikelihoodAndGradient)
def _likelihood(op: Likelihood | LikelihoodAndGradient, **_: Any) -> Callable[..., Any]:
    def evaluate(
        log_emission: Array, table: Array, which: Array, init: Array, starts: Array, weights: Array
    ) -> tuple[Array, ...]:
        def logp(log_emission: Array, table: Array, init: Array) -> Array:
            return _log_likelihood(op.fixed[0], log_emission, table, which, init, starts)

        if isinstance(op, Likelihood):
            return logp(log_emission, table, init), log_emission, table, init
        value, pullback = jax.vjp(logp, log_emission, table, init)
        return value, *pullback(jnp.where(jnp.isfinite(value), weights, 0.0))

    return evaluate


def _normal_scores(z: Array, shapes: Array) -> Array:
    """The formula of `kernels.volatility.returns`, for errors (R, K) and their shapes (R, C)."""
    if not shapes.shape[1]:
        return z
    excess = z**2 / shapes[:, :1] + returns.LEAST_EXCESS
    square = jnp.minimum(shapes[:, :1] * jnp.log1p(excess), returns.LAST_SQUARE)
    place = square / (square + returns.KNEE) * returns.STRETCH - 1
    return z * jnp.sqrt(jnp.log1p(excess) / excess) * jax.vmap(jnp.polyval)(shapes[:, 1:], place)


def _log_likelihood_of_returns(structure: seam.Structure, *inputs: Array) -> Array:
    residuals, law_of, scales, shapes, table, which, init, starts = map(jnp.asarray, inputs)
    is_observed, scales, shapes = law_of[:, None] >= 0, scales[law_of], shapes[law_of]
    z, nu, rows = (
        jnp.where(is_observed, residuals[:, None], 0.0) / scales,
        shapes[:, :1],
        len(law_of),
    )
    logs = -0.5 * ((nu + 1) * jnp.log1p(z**2 / nu) if nu.size else z**2) - jnp.log(scales)
    if isinstance(structure, Switching):
        regimes, points = structure.regimes, init.shape[1] // structure.regimes
        of_points = table[:, : -(regimes**2)].reshape(-1, 1, regimes, points, points).swapaxes(2, 3)
        whole = of_points + table[:, -(regimes**2) :].reshape(-1, regimes, 1, regimes, 1)
        structure, table = Lattice(), whole.reshape(len(table), -1)
    elif isinstance(structure, Leveraged):
        series = jnp.searchsorted(starts, jnp.arange(rows), side="right") - 1
        table = table[which[series] if len(which) == len(starts) else which]
        means, plain, felt, pull = jnp.split(table, table.shape[1] + np.arange(-3, 0), axis=1)
        means += pull * jnp.roll(_normal_scores(z, shapes), 1, axis=0)
        k = jnp.where(jnp.roll(is_observed, 1, axis=0), felt, plain)
        structure, table, which = Gaussian(), jnp.hstack([means, k, 0 * k]), jnp.arange(rows)
    return _log_likelihood(
        structure, jnp.where(is_observed, logs, 0.0).T, table, which, init, starts
    )


@jax_funcify.register(VolatilityLikelihood)
@jax_funcify.register(VolatilityLikelihoodAndGradient)
def _volatility_likelihood(op: Any, **_: Any) -> Callable[..., Any]:
    def evaluate(*inputs: Array) -> tuple[Array, ...]:
        def logp(*moved: Array) -> Array:
            swaps = dict(zip(op.differentiable, moved, strict=True))
            given = (swaps.get(n, old) for n, old in enumerate(inputs[:-1]))
            return _log_likelihood_of_returns(op.fixed[0], *given)

        points = [inputs[n] for n in op.differentiable]
        if isinstance(op, VolatilityLikelihood):
            return logp(*points), *points
        value, pullback = jax.vjp(logp, *points)
        return value, *pullback(jnp.where(jnp.isfinite(value), inputs[-1], 0.0))

    return evaluate


@jax_funcify.register(Simulate)
def _simulate(op: Simulate, **_: Any) -> Callable[..., Any]:
    def choose(logs: Array, uniform: Array) -> Array:
        cumulative = jnp.cumsum(jnp.exp(logs))
        return jnp.argmax(cumulative > uniform * cumulative[-1])

    def simulate(table: Array, which: Array, init: Array, starts: Array, uniforms: Array) -> Array:
        chain = seam.sized(op.fixed[0], init.shape[1])
        edges, at, _ = _walk(chain, (table, which, init, starts), len(uniforms))

        def step(cell: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
            row, uniform = current
            is_first, log_init, log_move = at(row)
            edge = choose(jnp.where(edges.source == cell, log_move, -jnp.inf), uniform)
            cell = jnp.where(is_first, choose(log_init, uniform), jnp.asarray(edges.target)[edge])
            return cell, cell

        _, cells = jax.lax.scan(step, jnp.array(0), (jnp.arange(len(uniforms)), uniforms))
        return jnp.asarray(edges.state)[cells]

    return simulate


@jax.vmap
def _reduce_states(P: Array) -> Array:
    """The method of `kernels.numerics.stationary`, with masks in place of its shrinking loops."""
    others = 1.0 - jnp.eye(len(P))

    def remove(reduced: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        leaving = reduced.sum(axis=1)
        removed = jnp.argmax(leaving)
        arrivals = reduced[:, removed] / leaving[removed]
        reduced = reduced + jnp.outer(arrivals, reduced[removed])
        return reduced * others * jnp.outer(others[removed], others[removed]), (removed, arrivals)

    def restore(mass: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return mass.at[step[0]].set(mass @ step[1]), None

    _, steps = jax.lax.scan(remove, P * others, length=len(P) - 1)
    mass, _ = jax.lax.scan(restore, jnp.ones(len(P)).at[steps[0]].set(0.0), steps, reverse=True)
    return mass / mass.sum()


@jax_funcify.register(Stationary)
def _stationary(op: Stationary, **_: Any) -> Callable[..., Any]:
    return _reduce_states


@jax_funcify.register(StationaryGradient)
def _stationary_gradient(op: StationaryGradient, **_: Any) -> Callable[..., Any]:
    return lambda P, weights: jax.vjp(_reduce_states, P)[1](weights)[0]


@jax.vmap
def _multiply_along(P: Array) -> Array:
    return jax.lax.scan(lambda last, step: (last @ step,) * 2, jnp.eye(P.shape[-1]), P)[1]


@jax_funcify.register(RunningProducts)
def _running_products(op: RunningProducts, **_: Any) -> Callable[..., Any]:
    return _multiply_along


@jax_funcify.register(RunningProductsGradient)
def _running_products_gradient(op: RunningProductsGradient, **_: Any) -> Callable[..., Any]:
    return lambda P, _, weights: jax.vjp(_multiply_along, P)[1](weights)[0]


def _uniformise(Q: Array, dt: Array) -> Array:
    """The method of the Numba kernel, in loops of fixed length that JAX can reverse."""
    identity = jnp.eye(Q.shape[-1])
    rates = jnp.where(identity == 1, 0.0, Q)
    leaving = rates.sum(axis=-1, keepdims=True)
    # The result does not depend on this rate, so neither does the gradient.
    fastest = jax.lax.stop_gradient(jnp.maximum(leaving.max(axis=1, keepdims=True), SLOWEST))
    B = (rates + identity * (fastest - leaving)) / fastest
    x = (fastest[:, 0] * dt)[..., None, None]
    possible = (rates >= 0).all(axis=(1, 2))[:, None, None, None] & (x >= 0) & (x < 2.0**SQUARINGS)
    halvings = jnp.where(possible & (x >= 1), jnp.frexp(jax.lax.stop_gradient(x))[1], 0)
    x = jnp.where(possible, x, 0.0) * 0.5 ** halvings.astype(x.dtype)

    def normalised(P: Array) -> Array:
        return P / P.sum(axis=-1, keepdims=True)

    def add_term(carry: tuple[Array, ...], n: Array) -> tuple[tuple[Array, ...], None]:
        power, coefficient = carry[0] @ B, carry[1] * x / n
        return (power, coefficient, carry[2] + coefficient * power[:, None]), None

    @jax.checkpoint
    def square(P: Array, level: Array) -> tuple[Array, None]:
        def where_due(P: Array) -> Array:
            return jnp.where(level < halvings, normalised(P @ P), P)

        return jax.lax.cond((level < halvings).any(), where_due, lambda P: P, P), None

    first = (jnp.broadcast_to(identity, B.shape), jnp.ones_like(x), jnp.ones_like(x) * identity)
    (_, _, total), _ = jax.lax.scan(add_term, first, jnp.arange(1, len(identity) + EXTRA_TERMS))
    P, _ = jax.lax.scan(square, normalised(total), jnp.arange(SQUARINGS))
    return jnp.where(possible, P, jnp.nan)


@jax_funcify.register(Exponentials)
def _exponentials(op: Exponentials, **_: Any) -> Callable[..., Any]:
    return _uniformise


@jax_funcify.register(ExponentialsGradient)
def _exponentials_gradient(op: ExponentialsGradient, **_: Any) -> Callable[..., Any]:
    return lambda Q, dt, weights: jax.vjp(_uniformise, Q, dt)[1](weights)


def _sums_from_the_right(log_mass: Array) -> Array:
    def add(total: Array, term: Array) -> tuple[Array, Array]:
        total = _log_sums(jnp.stack([total, term]), jnp.zeros(2, int), 1)[0]
        return total, total

    return jax.lax.scan(add, jnp.full(len(log_mass), -jnp.inf), log_mass.T, reverse=True)[1].T


@jax_funcify.register(LogSurvival)
def _log_survival(op: LogSurvival, **_: Any) -> Callable[..., Any]:
    return _sums_from_the_right


@jax_funcify.register(LogSurvivalGradient)
def _log_survival_gradient(op: LogSurvivalGradient, **_: Any) -> Callable[..., Any]:
    return lambda log_mass, _, weights: jax.vjp(_sums_from_the_right, log_mass)[1](weights)[0]


@jax_funcify.register(Recurrence)
def _recurrence(op: Recurrence, **_: Any) -> Callable[..., Any]:
    def step(last: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        return (current[0] + current[1] * last,) * 2

    return lambda shocks, slopes: jax.lax.scan(step, 0.0, (shocks, slopes))[1]


@jax_funcify.register(LogisticRows)
def _logistic_rows(op: LogisticRows, **_: Any) -> Callable[..., Any]:
    def evaluate(logits: Array, barred: Array) -> tuple[Array, Array]:
        states, _, count = logits.shape
        moves = (slice(None), *np.nonzero(~np.eye(states, dtype=bool)))
        full = jnp.zeros((count, states, states)).at[moves].set(logits.reshape(-1, count).T)
        P = jax.nn.softmax(jnp.where(barred == 0, full, -jnp.inf))
        return P, P.sum()[None]

    return evaluate


@jax_funcify.register(LogisticRowsGradient)
def _logistic_rows_gradient(op: LogisticRowsGradient, **_: Any) -> Callable[..., Any]:
    def evaluate(P: Array, weights: Array) -> Array:
        count, states, _ = P.shape
        full = P * (weights - (P * weights).sum(axis=-1, keepdims=True))
        return full[:, *np.nonzero(~np.eye(states, dtype=bool))].T.reshape(states, -1, count)

    return evaluate


def _log_convolution(tables: Array, cases: Array) -> Array:
    k = jnp.arange(tables.shape[1])

    def times(count: Array, slope: Array) -> Array:
        return jnp.where(count > 0, count * slope[:, None], 0.0)

    def log_sum(logs: Array) -> Array:
        shift = jax.lax.stop_gradient(jnp.nan_to_num(logs.max(axis=-1), neginf=0.0))
        return shift + _log(jnp.exp(logs - shift[..., None]).sum(axis=-1))

    def joined(left: Array, right: Array, total: Array) -> Array:
        rest = total[..., None] - k
        return log_sum(jnp.where(rest >= 0, left + right[jnp.maximum(rest, 0)], -jnp.inf))

    def one_case(case: Array) -> Array:
        own, total = case[:-1].reshape(-1, 5), case[-1].astype(int)
        rows, limits, slopes = own[:, :2].astype(int), own[:, 2].astype(int), own[:, 3:]
        rest = limits[:, None] - k
        falling = tables[rows[:, 1:], jnp.clip(rest, 0, len(k) - 1)]
        logs = tables[rows[:, 0]] + jnp.where(rows[:, 1:] >= 0, falling, 0.0)
        logs = logs + times(k, slopes[:, 0]) + times(rest, slopes[:, 1])
        earlier, *middle, last = jnp.where(rest >= 0, logs, -jnp.inf)
        for each in middle:
            earlier = joined(earlier, each, k)
        return joined(earlier, last, total)

    return jax.vmap(one_case)(cases)


@jax_funcify.register(Convolution)
@jax_funcify.register(ConvolutionAndGradient)
def _convolution(op: Convolution | ConvolutionAndGradient, **_: Any) -> Callable[..., Any]:
    def evaluate(tables: Array, cases: Array, weights: Array) -> tuple[Array, ...]:
        if isinstance(op, Convolution):
            return _log_convolution(jnp.asarray(tables), cases), tables, cases
        value, pullback = jax.vjp(_log_convolution, jnp.asarray(tables), cases)
        return value, *pullback(jnp.where(jnp.isfinite(value), weights, 0.0))

    return evaluate


@jax_funcify.register(KernelOp)
def _refuse(op: KernelOp, **_: Any) -> None:
    raise NotImplementedError(
        f"This model needs pmhmm's {op}, which has no JAX form. Sample with PyMC's own NUTS or "
        "nutpie's Numba backend."
    )


@jax_funcify.register(BeginSearch)
def _refuse_search(op: BeginSearch, **_: Any) -> None:
    check_supported("StateSpace", JAX, [DEFAULT_GRID])


@jax_funcify.register(VaryingSize)
def _refuse_size(op: VaryingSize, **_: Any) -> None:
    check_supported("INMA", JAX)


@jax_funcify.register(InputCheck)
def _skip_check(op: InputCheck, **_: Any) -> Callable[..., Any]:
    """Compiled JAX cannot raise. The same checks ran when the model was built."""
    return lambda value, *conditions: value


@jax_funcify.register(Marker)
def _marker(op: Marker, **_: Any) -> Callable[..., Array]:
    return first_input
