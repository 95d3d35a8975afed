"""How the likelihood of a chain on a grid keeps to a band, and proves that it may.

Most of such a Γ is tiny. So the rescaled recursion runs on Γ⁺, in which entries below a *floor* are
dropped and the floor is added to all. Its likelihood L⁺ is at least L. The paths that use the added
part make up a share of L⁺, the *slack*, and L is at least all the others. A small slack therefore
proves that the band has cut off no path that matters. Otherwise a lower floor is tried, and then
log space. The defaults here are for structures that have no floor.
"""

import math

from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import by_structure, jit

FLOORS = (1e-20, 1e-50)
MOST_SLACK = 1e-11


@by_structure
def has_floor(structure: Structure) -> bool:
    """Whether it has. If so, the gradient for each `theta` of Γ⁺ ends in the weighted slack."""
    return False


@by_structure
def attempts(structure: Structure) -> int:
    """Return how many forms of the chain the rescaled recursion is to try."""
    return 1


@by_structure
def floored(
    structure: Structure, table: Floats, attempt: int, differentiates: bool
) -> tuple[Structure, Floats]:
    """Return the structure and table of Γ⁺."""
    return structure, table


@by_structure
def unfloored_gradient(structure: Structure, table: Floats, gradient: Floats) -> Floats:
    """Turn the gradient for a table of Γ⁺ into that for the original table."""
    return gradient


@by_structure
def deserves_log_space(structure: Structure, rows: int) -> bool:
    """Whether to go on if no attempt succeeds. If not, the log-likelihood is NaN."""
    return True


@jit
def is_harmless(logp: Floats, gradient: Floats, least_weight: float) -> bool:
    """Whether every series' slack is negligible."""
    slack = 0.0
    for row in range(len(gradient)):
        slack += gradient[row, -1]
    return math.isfinite(logp.sum()) and slack < MOST_SLACK * least_weight
