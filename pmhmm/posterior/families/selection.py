"""The one place that asks which kind of family a variable has."""

from typing import Any

from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.conjugate.dynamics import ConjugateParts
from pmhmm.distributions.counts.carrying import CarryingParts
from pmhmm.distributions.counts.driven_parts import DrivenParts
from pmhmm.distributions.gridded.leverage import LeveragedParts
from pmhmm.distributions.gridded.parts import GridParts
from pmhmm.posterior.binding.arguments import Source
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.discrete.analysis import DiscreteAnalysis
from pmhmm.posterior.families.driven.analysis import DrivenAnalysis
from pmhmm.posterior.families.feedback.analysis import CarryingAnalysis, ConjugateAnalysis
from pmhmm.posterior.families.grid.analysis import GridAnalysis, LeveragedAnalysis

# A subclass comes before its base.
_KINDS: tuple[tuple[type[Parts], type[Analysis]], ...] = (
    (LeveragedParts, LeveragedAnalysis),
    (GridParts, GridAnalysis),
    (ConjugateParts, ConjugateAnalysis),
    (CarryingParts, CarryingAnalysis),
    (DrivenParts, DrivenAnalysis),
    (Parts, DiscreteAnalysis),
)


def analysis_class(parts: Parts) -> type[Analysis]:
    """Return the `Analysis` for a variable's parts."""
    return next(analysis for kind, analysis in _KINDS if isinstance(parts, kind))


def analyse(task: str, idata: Any, source: Source, for_data: bool = True) -> Analysis:
    """Bind the arguments of the public function `task` to their variable and its family.

    Unless it is `for_data`, a model that states no grid gets one only for the long run.
    """
    fit = Fit(idata, source)
    return analysis_class(fit.parts)(fit, task, for_data)
