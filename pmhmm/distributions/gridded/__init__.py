"""Families with a continuous state, which is summed out on a grid."""

from pmhmm.distributions.gridded import simulation  # noqa: F401  (registers its simulator)
