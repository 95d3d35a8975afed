"""Several channels that are independent given the state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.emissions import many_channels
from pmhmm.distributions.emissions.emission import Bounds, Emission, with_same_axes
from pmhmm.distributions.emissions.log_probabilities import NEED_CDF
from pmhmm.inputs.dists import check_unnamed, evaluated
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.observed import Piece, Support, columns_of, fill_gaps
from pmhmm.inputs.shapes import Argument
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Shape, Tensor, joined, lengths


class Joint:
    """An emission for data of shape (..., T, C) whose channels are independent given the state.

    Channels may be of different families, discrete or continuous, and are missing cell by cell.

    Parameters
    ----------
    channels : list, or one unnamed distribution
        A list has an emission for each channel in turn. One that emits vectors takes as many
        columns, and so does a further `Joint`. One distribution stands for many channels of a
        family, with a batch shape that broadcasts to ``(..., T, K, C)``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pmhmm
    >>> step, angle = pm.Gamma.dist(2, [4.0, 0.5]), pm.VonMises.dist(0, [0.1, 3.0])
    >>> movement = pmhmm.Joint([step, angle])
    >>> gauges = pmhmm.Joint(pm.Bernoulli.dist(np.full((2, 5), [[0.1], [0.8]])))
    """

    def __init__(self, channels: Any) -> None:
        #: Each distribution, and whether its last batch axis is the channel.
        self.pieces: list[tuple[Tensor, bool]] = []
        with errors_named_after("Joint"):
            if not isinstance(channels, list | tuple):
                check_unnamed(channels, "channels")
                if channels.ndim == 0 or channels.owner.op.ndim_supp:
                    raise ValueError(
                        "one distribution for many channels must be of single numbers, with the "
                        "channel as its last batch axis: (K, C). Otherwise pass a list."
                    )
                self.pieces = [(channels, True)]
                return
            if not channels:
                raise ValueError("channels is an empty list.")
            for n, channel in enumerate(channels):
                if isinstance(channel, Joint):
                    self.pieces += channel.pieces
                    continue
                if isinstance(channel, list | tuple):
                    raise TypeError(
                        "for families that differ by state, list one `Joint` per state."
                    )
                check_unnamed(channel, f"channels[{n}]")
                if channel.owner.op.ndim_supp > 1:
                    raise ValueError(f"channels[{n}] emits matrices, which do not fit in columns.")
                self.pieces.append((channel, False))


@dataclass(frozen=True)
class Block(Emission):
    """Channels of one family. Its data are (..., T, C), and its results (K, ..., T, C)."""

    def batch(self, component: Tensor) -> Shape:
        return lengths(component)[:-1]

    def by_state(
        self, function: Callable[..., Tensor], *values: Tensor
    ) -> tuple[Tensor, list[Rule]]:
        if self.listed:
            return super().by_state(function, *values)
        values = tuple(value[..., None, :] for value in values)
        terms, rules = evaluated(function, self.components[0], values, 0)
        return pt.moveaxis(terms, -2, 0), rules

    def total_log_density(
        self, value: Tensor, missing: Tensor, bounds: Bounds = ()
    ) -> tuple[Tensor, list[Rule]]:
        """Return the sum of `log_density` over the channels."""
        terms, rules = self.log_density(value, missing, bounds)
        if self.listed or bounds or not many_channels.suits(self.components[0]):
            return terms.sum(axis=-1), rules
        filled, gaps = fill_gaps(value, missing, self.support)
        return many_channels.total_log_density(self.components[0], filled, gaps), rules

    def size(self, shape: Shape, states: Any) -> Shape:
        return (*super().size(shape, states), known_shape(self.components[0])[-1])


@dataclass(frozen=True)
class JointEmission(Emission):
    """Its components are those of each piece in turn."""

    @classmethod
    def of(cls, joints: list[Joint], listed: bool) -> "JointEmission":
        """Check one `Joint`, or one for each state."""
        layouts = {
            tuple((_columns(*piece), piece[1]) for piece in joint.pieces) for joint in joints
        }
        if len(layouts) > 1:
            raise ValueError("each state's `Joint` must have its channels in the same layout.")
        pieces: list[Piece] = []
        components = []
        for n, (count, is_block) in enumerate(layouts.pop()):
            dists = [joint.pieces[n][0] for joint in joints]
            support, first = Emission.read(dists).support, sum(p.count for p in pieces)
            pieces.append(Piece(first, count, is_block, support))
            components += dists
        return cls(tuple(components), listed, Support("float64", 1, False, tuple(pieces)))

    def each(self) -> Iterator[tuple[Piece, Emission]]:
        """Return each piece as an emission of its own."""
        size = len(self.components) // len(self.support.pieces)
        for n, piece in enumerate(self.support.pieces):
            own = self.components[n * size : (n + 1) * size]
            yield piece, (Block if piece.is_block else Emission)(own, self.listed, piece.support)

    @property
    def event_shape(self) -> Shape:
        return (sum(piece.count for piece in self.support.pieces),)

    @property
    def states(self) -> int | None:
        return next(filter(None, (emission.states for _, emission in self.each())), None)

    def arguments(self, states: int | None) -> list[Argument]:
        found = []
        for piece, emission in self.each():
            try:
                own = emission.arguments(states)
            except ValueError as error:
                layout = " For many channels, the channel comes after it." * piece.is_block
                raise ValueError(f"in channel {piece.first}, {error}{layout}") from None
            found += [replace(a, name=f"{a.name}'s channel {piece.first}") for a in own]
        return found

    @property
    def has_cdf(self) -> bool:
        return all(emission.has_cdf for _, emission in self.each())

    def by_state(
        self, function: Callable[..., Tensor], *values: Tensor
    ) -> tuple[Tensor, list[Rule]]:
        return _added([(p, e.by_state(function, *map(p.of, values))) for p, e in self.each()])

    @property
    def cdf_by_column(self) -> np.ndarray:
        return np.concatenate([[emission.has_cdf] * piece.count for piece, emission in self.each()])

    @property
    def has_atoms(self) -> bool:
        return any(emission.has_atoms for _, emission in self.each())

    def at(self, what: str, *values: Tensor) -> Tensor:
        """What needs a cdf is NaN for a channel that has none."""
        if what == "logp":
            return _added([(p, (e.at(what, *map(p.of, values)), [])) for p, e in self.each()])[0]
        each = []
        for piece, emission in self.each():
            if what in NEED_CDF and not emission.has_cdf:
                each.append(pt.full(piece.count, np.nan, "float64"))
                continue
            terms = emission.at(what, *map(piece.of, values))
            each.append(terms if piece.is_block else terms[..., None])
        return joined(each)

    def log_density(
        self, value: Tensor, missing: Tensor, bounds: Bounds = ()
    ) -> tuple[Tensor, list[Rule]]:
        each = []
        for (piece, emission), (own, flags) in zip(
            self.each(), columns_of(value, missing, self.support), strict=True
        ):
            ends = tuple(map(piece.of, bounds)) if bounds and emission.has_cdf else ()
            total = emission.total_log_density if isinstance(emission, Block) else None
            each.append((total or emission.log_density)(own, flags, ends))
        return _sum_of(each)

    def along(self, path: Tensor, states: Any, typical: bool = False) -> Tensor:
        each = [e.along(path, states, typical).astype("float64") for _, e in self.each()]
        return joined([values if values.ndim > path.ndim else values[..., None] for values in each])

    def completed(self, path: Tensor, states: Any, values: Tensor, is_given: Tensor) -> Tensor:
        each = [e.completed(path, states, p.of(values), p.of(is_given)) for p, e in self.each()]
        return joined([(x if x.ndim > path.ndim else x[..., None]).astype("float64") for x in each])


def _added(each: list[tuple[Piece, tuple[Tensor, list[Rule]]]]) -> tuple[Tensor, list[Rule]]:
    return _sum_of([(logs.sum(-1) if p.is_block else logs, rules) for p, (logs, rules) in each])


def _sum_of(each: list[tuple[Tensor, list[Rule]]]) -> tuple[Tensor, list[Rule]]:
    terms, rules = zip(*each, strict=True)
    return pt.add(*with_same_axes(*terms)), [rule for own in rules for rule in own]


def _columns(dist: Tensor, is_block: bool) -> int:
    count = known_shape(dist)[-1] if is_block or dist.owner.op.ndim_supp else 1
    if count is None:
        raise ValueError(
            "the number of channels in a `Joint` cannot be told. Give it a fixed shape."
        )
    return count


def read_emission(emission: Any) -> Emission:
    """Check the user's `emission` argument, which may be or list a `Joint`."""
    listed = isinstance(emission, list | tuple)
    each = list(emission) if listed else [emission]
    if not any(isinstance(one, Joint) for one in each):
        return Emission.read(emission)
    if not all(isinstance(one, Joint) for one in each):
        raise TypeError(
            "if one state's emission is a `Joint`, all must be. For a state that emits nothing, "
            "such as death, give a `Joint` with a `pm.DiracDelta` for each channel."
        )
    return JointEmission.of(each, listed)
