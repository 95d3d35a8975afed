"""Modules by which the released manual named the classes that functions return."""

import sys

from pmhmm import posterior
from pmhmm.posterior.decoding import filtered_law
from pmhmm.posterior.forecasting import monitoring, predictive

_MOVED = {"predicting": predictive, "monitoring": monitoring, "theta": filtered_law}

for _name, _module in _MOVED.items():
    sys.modules[f"{posterior.__name__}.{_name}"] = _module
    setattr(posterior, _name, _module)
