"""Building blocks for transition matrices."""

from pmhmm.transitions.constrained import dar, reversible
from pmhmm.transitions.continuous import continuous_time, gaps, generator
from pmhmm.transitions.logits import from_logits
from pmhmm.transitions.long_run import periodic_stationary, stationary
from pmhmm.transitions.memory import memory_states, mtd, with_memory

__all__ = [
    "continuous_time",
    "dar",
    "from_logits",
    "gaps",
    "generator",
    "memory_states",
    "mtd",
    "periodic_stationary",
    "reversible",
    "stationary",
    "with_memory",
]
