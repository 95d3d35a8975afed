"""`each[index]`: a few matrices that many rows share, and which need never be written out."""

from typing import NamedTuple

from pmhmm._compat.versions import is_row_lookup
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.shortcuts import Shortcut


class Lookup(NamedTuple):
    """`whole` is `each[index]`."""

    whole: Tensor  # (T, K, K)
    each: Tensor  # (N, K, K)
    index: Tensor  # (T,)

    def shortcut(self, from_whole: Tensor, from_each: Tensor) -> Tensor:
        """Return a result, which is computed from `each` if `whole` is still this lookup then."""
        return Shortcut(_if_still_a_lookup)(from_whole, from_each, *self)


def as_lookup(P: Tensor) -> Lookup | None:
    """Take matrices apart, if they are written in that form."""
    node = P.owner
    if node is None or P.ndim != 3 or len(node.inputs) != 2 or not is_row_lookup(node):
        return None
    return Lookup(P, *node.inputs)


def _if_still_a_lookup(from_whole: Tensor, from_each: Tensor, *lookup: Tensor) -> Tensor:
    return from_each if as_lookup(lookup[0]) == lookup else from_whole
