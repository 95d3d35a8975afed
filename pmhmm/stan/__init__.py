"""The Stan library from Python: where its files are, and Stan's draws as an ArviZ result."""

from pmhmm.stan.cmdstan import compile_model
from pmhmm.stan.files import copy_to, include_path, inline_includes
from pmhmm.stan.results import to_arviz

__all__ = ["compile_model", "copy_to", "include_path", "inline_includes", "to_arviz"]
