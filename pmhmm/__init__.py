"""Hidden Markov, semi-Markov and state-space models as ordinary PyMC variables."""

from pmhmm import conjugate, datasets, dwell, stan, transitions
from pmhmm.batch.each import fit_each
from pmhmm.distributions.conjugate_hmm import ConjugateHMM
from pmhmm.distributions.counts.dar import DAR, DARMA, NDARMA
from pmhmm.distributions.counts.inar import INAR, BinomialAR, Branching
from pmhmm.distributions.counts.level import PoissonGammaLevel
from pmhmm.distributions.counts.moving_average import INARMA, INMA
from pmhmm.distributions.hmm import HMM
from pmhmm.distributions.hsmm import HSMM
from pmhmm.distributions.joint import Joint
from pmhmm.distributions.marginal import marginal_logp
from pmhmm.distributions.markov_chain import MarkovChain
from pmhmm.distributions.state_space import StateSpace
from pmhmm.distributions.volatility import GSVt, MSSVt, StochasticVolatility, SVMt, SVVt
from pmhmm.grid import AR1, Grid
from pmhmm.plots.chain import plot_dwell, plot_transitions
from pmhmm.plots.checks import plot_acf, plot_emissions, plot_residuals
from pmhmm.plots.paths import plot_volatility
from pmhmm.plots.risk import plot_backtest
from pmhmm.plots.series import plot_forecast, plot_states
from pmhmm.posterior.backtesting import backtest
from pmhmm.posterior.forecasting import forecast
from pmhmm.posterior.labels import check_modes, relabel
from pmhmm.posterior.long_run import dwell_times, expected_transitions, occupancy
from pmhmm.posterior.moments import acf, moments
from pmhmm.posterior.monitoring import monitor
from pmhmm.posterior.paths import latent_path, volatility
from pmhmm.posterior.pointwise import log_likelihood, pseudo_residuals
from pmhmm.posterior.predicting import predictive
from pmhmm.posterior.resolution import check_grid
from pmhmm.posterior.starts import find_starts
from pmhmm.posterior.states import sample_missing, sample_states, state_probs, viterbi
from pmhmm.posterior.theta import filtered_law
from pmhmm.seasons import harmonics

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
    "acf",
    "backtest",
    "check_grid",
    "check_modes",
    "conjugate",
    "datasets",
    "dwell",
    "dwell_times",
    "expected_transitions",
    "filtered_law",
    "find_starts",
    "fit_each",
    "forecast",
    "harmonics",
    "latent_path",
    "log_likelihood",
    "marginal_logp",
    "moments",
    "monitor",
    "occupancy",
    "plot_acf",
    "plot_backtest",
    "plot_dwell",
    "plot_emissions",
    "plot_forecast",
    "plot_residuals",
    "plot_states",
    "plot_transitions",
    "plot_volatility",
    "predictive",
    "pseudo_residuals",
    "relabel",
    "sample_missing",
    "sample_states",
    "stan",
    "state_probs",
    "transitions",
    "viterbi",
    "volatility",
]
