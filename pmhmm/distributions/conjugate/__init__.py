"""The conjugate-mixture HMM."""

from pmhmm.distributions.conjugate import simulation  # noqa: F401  (registers its simulator)
