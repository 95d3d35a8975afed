"""Hidden Markov, semi-Markov and state-space models as ordinary PyMC variables."""

from pmhmm import (
    _released_paths,  # noqa: F401
    conjugate,
    datasets,
    dwell,
    stan,
    transitions,
)
from pmhmm.angles.tracks import steps_and_angles
from pmhmm.angles.wrapped_cauchy import WrappedCauchy
from pmhmm.batch.each import fit_each
from pmhmm.distributions.conjugate.hmm import ConjugateHMM
from pmhmm.distributions.continuous_time.hmm import ContinuousTimeHMM
from pmhmm.distributions.counts.dar import DAR, DARMA, NDARMA
from pmhmm.distributions.counts.inar import INAR, BinomialAR, Branching
from pmhmm.distributions.counts.moving_average import INARMA, INMA
from pmhmm.distributions.counts.poisson_gamma_level import PoissonGammaLevel
from pmhmm.distributions.discrete.hmm import HMM
from pmhmm.distributions.discrete.hsmm import HSMM
from pmhmm.distributions.discrete.marginal import marginal_logp
from pmhmm.distributions.discrete.markov_chain import MarkovChain
from pmhmm.distributions.emissions.joint import Joint
from pmhmm.distributions.gridded.state_space import StateSpace
from pmhmm.distributions.gridded.volatility import GSVt, MSSVt, StochasticVolatility, SVMt, SVVt
from pmhmm.fitting.comparison import compare_states
from pmhmm.fitting.diagnosis.diagnose import diagnose
from pmhmm.fitting.labels.mode_check import check_modes
from pmhmm.fitting.labels.relabelling import relabel
from pmhmm.fitting.likelihood import maximum_likelihood
from pmhmm.fitting.modes.starts import find_starts
from pmhmm.fitting.sampling import sample
from pmhmm.grid import AR1, Grid
from pmhmm.ops.jax import loading as _jax_loading  # noqa: F401
from pmhmm.plots.backtest import plot_backtest
from pmhmm.plots.chain import plot_dwell, plot_transitions
from pmhmm.plots.checks import plot_acf, plot_emissions, plot_residuals
from pmhmm.plots.comparison import plot_comparison
from pmhmm.plots.continuous_state import plot_volatility
from pmhmm.plots.effect import plot_effect
from pmhmm.plots.prevalence import plot_prevalence
from pmhmm.plots.series import plot_forecast, plot_states
from pmhmm.plots.track import plot_track
from pmhmm.posterior.checking.approximation import check_grid
from pmhmm.posterior.checking.backtesting import backtest
from pmhmm.posterior.checking.fitted_values import fitted
from pmhmm.posterior.checking.log_likelihood import log_likelihood
from pmhmm.posterior.checking.residuals import pseudo_residuals
from pmhmm.posterior.decoding.components import component_probs
from pmhmm.posterior.decoding.continuous_state import latent_path, volatility
from pmhmm.posterior.decoding.filtered_law import filtered_law
from pmhmm.posterior.decoding.states import sample_missing, sample_states, state_probs, viterbi
from pmhmm.posterior.decoding.transition_counts import transition_counts
from pmhmm.posterior.forecasting.monitoring import monitor
from pmhmm.posterior.forecasting.paths import forecast
from pmhmm.posterior.forecasting.predictive import predictive
from pmhmm.posterior.implied.in_time import survival, time_in_states, transition_probs
from pmhmm.posterior.implied.long_run import dwell_times, expected_transitions, occupancy
from pmhmm.posterior.implied.moments import acf, moments
from pmhmm.seasons import harmonics
from pmhmm.smooths import splines

__version__ = "0.1.0"

__all__ = [
    "AR1",
    "DAR",
    "DARMA",
    "HMM",
    "HSMM",
    "INAR",
    "INARMA",
    "INMA",
    "NDARMA",
    "BinomialAR",
    "Branching",
    "ConjugateHMM",
    "ContinuousTimeHMM",
    "GSVt",
    "Grid",
    "Joint",
    "MSSVt",
    "MarkovChain",
    "PoissonGammaLevel",
    "SVMt",
    "SVVt",
    "StateSpace",
    "StochasticVolatility",
    "WrappedCauchy",
    "acf",
    "backtest",
    "check_grid",
    "check_modes",
    "compare_states",
    "component_probs",
    "conjugate",
    "datasets",
    "diagnose",
    "dwell",
    "dwell_times",
    "expected_transitions",
    "filtered_law",
    "find_starts",
    "fit_each",
    "fitted",
    "forecast",
    "harmonics",
    "latent_path",
    "log_likelihood",
    "marginal_logp",
    "maximum_likelihood",
    "moments",
    "monitor",
    "occupancy",
    "plot_acf",
    "plot_backtest",
    "plot_comparison",
    "plot_dwell",
    "plot_effect",
    "plot_emissions",
    "plot_forecast",
    "plot_prevalence",
    "plot_residuals",
    "plot_states",
    "plot_track",
    "plot_transitions",
    "plot_volatility",
    "predictive",
    "pseudo_residuals",
    "relabel",
    "sample",
    "sample_missing",
    "sample_states",
    "splines",
    "stan",
    "state_probs",
    "steps_and_angles",
    "survival",
    "time_in_states",
    "transition_counts",
    "transition_probs",
    "transitions",
    "viterbi",
    "volatility",
]
