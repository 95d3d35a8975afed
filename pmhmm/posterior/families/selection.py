"""The one place that asks which kind of family a variable has."""

from typing import Any

from pmhmm._compat.pymc_internals import print_name
from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.conjugate.dynamics import ConjugateParts
from pmhmm.distributions.continuous_time.dynamics import JumpParts
from pmhmm.distributions.counts.carrying import CarryingParts
from pmhmm.distributions.counts.driven_parts import DrivenParts
from pmhmm.distributions.gridded.leverage import LeveragedParts
from pmhmm.distributions.gridded.parts import GridParts
from pmhmm.limits import MIXTURE, NEW_DATA, check_supported
from pmhmm.posterior.binding.arguments import Source, in_context
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.fresh import warn_of_hindsight, with_fresh_subjects
from pmhmm.posterior.binding.lookup import chains_of, find_variable, mixture_weights
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.continuous_time.analysis import JumpAnalysis
from pmhmm.posterior.families.discrete.analysis import DiscreteAnalysis
from pmhmm.posterior.families.driven.analysis import DrivenAnalysis
from pmhmm.posterior.families.feedback.analysis import CarryingAnalysis, ConjugateAnalysis
from pmhmm.posterior.families.grid.analysis import GridAnalysis, LeveragedAnalysis
from pmhmm.posterior.families.mixture.analysis import MixtureAnalysis
from pmhmm.posterior.families.mixture.fit import Component, MixtureFit, StackedFit

# A subclass comes before its base.
_KINDS: tuple[tuple[type[Parts], type[Analysis]], ...] = (
    (LeveragedParts, LeveragedAnalysis),
    (GridParts, GridAnalysis),
    (ConjugateParts, ConjugateAnalysis),
    (CarryingParts, CarryingAnalysis),
    (DrivenParts, DrivenAnalysis),
    (JumpParts, JumpAnalysis),
    (Parts, DiscreteAnalysis),
)


def analysis_class(parts: Parts) -> type[Analysis]:
    """Return the `Analysis` for a variable's parts."""
    return next(analysis for kind, analysis in _KINDS if isinstance(parts, kind))


def analyse(
    task: str, idata: Any, source: Source, for_data: bool = True, kind: str = "smoothed"
) -> Analysis:
    """Bind the arguments of the public function `task` to their variable and its family.

    Unless it is `for_data`, a model that states no grid gets one only for the long run. `kind`
    says which rows the result for a row is given.
    """
    named = find_variable(in_context(source.model), source.var_name)
    if source.observed is not None:
        check_supported(print_name(named.owner.op), NEW_DATA, name=named.name)
    if mixture_weights(named) is None:
        warn_of_hindsight(source, kind)
        idata = with_fresh_subjects(idata, source) if source.fresh else idata
        return _analysis_of(Fit(idata, source), task, for_data)
    check_supported(MIXTURE, "fresh" if source.fresh else task, name=named.name)
    # A component by itself lacks only what it lacks inside a mixture too.
    own_task = "log_likelihood" if task == "component_probs" else task
    if (count := len(chains_of(named))) > 1:
        fits = (Fit(idata, source, n) for n in range(count))
        components = [Component(_analysis_of(fit, own_task, for_data), None) for fit in fits]
    else:
        stacked = _analysis_of(StackedFit(idata, source), own_task, for_data)
        components = [Component(stacked, n) for n in range(stacked.fit.axes.shape[-2])]
    return MixtureAnalysis(MixtureFit(idata, source, components), task, for_data)


def _analysis_of(fit: Fit, task: str, for_data: bool) -> Analysis:
    return analysis_class(fit.parts)(fit, task, for_data)
