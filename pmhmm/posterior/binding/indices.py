"""Indices held in `pm.Data`, such as each row's subject, which new data may take out of range."""

from collections.abc import Callable

from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pmhmm._compat.versions import ROW_LOOKUPS
from pmhmm.inputs.trial_values import current_value
from pmhmm.ops.graphs.layout import Tensor


def check_indices(
    tensors: list[Tensor],
    leaves: Callable[[list[Tensor]], list[Tensor]],
    cut: Callable[[list[Tensor]], list[Tensor]],
) -> None:
    """Refuse an index past the end of what it looks up. The functions are those of `Graph`."""
    for looked_up in ancestors(tensors, blockers=leaves(tensors)):
        node = looked_up.owner
        if node is None or not isinstance(node.op, (Subtensor, AdvancedSubtensor, *ROW_LOOKUPS)):
            continue
        held = [v.name for v in leaves(node.inputs[1:]) if isinstance(v, SharedVariable) and v.name]
        if not held or {"g", "regime", "past"}.intersection(held):
            continue
        try:
            current_value(cut([looked_up])[0])
        except IndexError as error:
            tables = " and ".join(repr(v.name) for v in leaves(node.inputs[:1]) if v.name)
            raise ValueError(
                f"{held[0]!r} has an index past the end of {tables or 'what it looks up'}: "
                f"{str(error).splitlines()[0]}. Indices count from 0, and a subject who was not in "
                "the fit has no parameters. Name that subject's own variables in `fresh=`, or fit "
                "again with the series included."
            ) from None
        except (ValueError, TypeError, AssertionError):
            continue  # lengths that disagree, which have a better message elsewhere
