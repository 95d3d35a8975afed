"""Hidden Markov models as ordinary PyMC variables."""

from pmhmm import datasets, transitions
from pmhmm.distributions.hmm import HMM
from pmhmm.distributions.marginal import marginal_logp

__version__ = "0.1.0"

__all__ = ["HMM", "datasets", "marginal_logp", "transitions"]
