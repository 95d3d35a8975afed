"""Checks of the one-step pseudo-residuals, which a right model makes independent and normal."""

from collections.abc import Iterator

import numpy as np
import scipy

from pmhmm.fitting.diagnosis.report import Outcome, Passed, Problem
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.checking.residuals import residuals
from pmhmm.posterior.families.base.analysis import Analysis

_LEVEL, _LAGS, _FEWEST = 0.005, 10, 20


def residual_columns(analysis: Analysis, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the residuals (R,) of each channel that has any."""
    fit = analysis.fit
    if not (fit.support.is_by_number and fit.parts.emission.cdf_by_column.any()):
        return []
    found = residuals(analysis, "one_step", "randomised", True, rng).values
    columns = found.reshape(fit.is_last.size, -1).T.clip(-8.3, 8.3)  # where a cdf rounds to 1
    return [column for column in columns if (~np.isnan(column)).sum() >= _FEWEST]


def autocorrelations(fit: Fit, values: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return those within the series at each lag, and the number of pairs behind each."""
    scores = (values - np.nanmean(values)) / np.nanstd(values)
    series = np.cumsum(np.roll(fit.is_last, 1))
    products = [
        (scores[lag:] * scores[:-lag])[series[lag:] == series[:-lag]] for lag in range(1, lags + 1)
    ]
    pairs = np.array([(~np.isnan(each)).sum() for each in products])
    return np.array([*map(np.nansum, products)]) / np.maximum(pairs, 1), pairs


def _shape_test(values: np.ndarray) -> tuple[float, str]:
    """Return a p-value against the standard normal, and what departs from it most."""
    values = values[~np.isnan(values)]
    tests = {
        "are skewed": scipy.stats.skewtest(values).pvalue,
        f"have {'heavy' if scipy.stats.kurtosis(values) > 0 else 'light'} tails": (
            scipy.stats.kurtosistest(values).pvalue
        ),
        "do not follow the standard normal": scipy.stats.cramervonmises(values, "norm").pvalue,
    }
    return len(tests) * min(tests.values()), min(tests, key=tests.__getitem__)


def _memory_test(fit: Fit, values: np.ndarray) -> tuple[float, str, str]:
    """Return the p-value of a portmanteau test, with what is correlated and the cure."""
    cures = {
        "values": "Let the emission depend on the last values by `lags=`, or add a covariate for "
        "any trend or season. More states would hide this, and not mend it.",
        "sizes": "The spread persists more than the states allow. Add a state with another scale, "
        "or use `pmhmm.StochasticVolatility`.",
    }
    found = []
    for what, own in zip(cures, (values, np.abs(values)), strict=True):
        correlations, pairs = autocorrelations(fit, own, _LAGS)
        p = scipy.stats.chi2.sf(pairs @ correlations**2, max((pairs > 0).sum(), 1))
        lag = int(np.argmax(pairs * correlations**2))
        seen = f"{what} are autocorrelated ({correlations[lag]:.2f} at lag {lag + 1})"
        found.append((2 * p, seen, cures[what]))
    return found[0] if found[0][0] < _LEVEL else min(found)


def check_residuals(analysis: Analysis, rng: np.random.Generator) -> Iterator[Outcome]:
    """Test each channel, at a level that is shared out among them."""
    fit, columns = analysis.fit, residual_columns(analysis, rng)
    if not columns:
        yield Passed(f"{fit.name!r} has no cdf or too few rows, so its residuals were not checked.")
        return
    level, subject = _LEVEL / len(columns), f"pseudo-residuals of {fit.name!r}"
    p, fault = min(map(_shape_test, columns))
    if p < level:
        yield Problem(
            "residual distribution",
            f"The {subject} {fault} (p = {p:.1g}).",
            "Some categories occur more often than the model expects: compare the data with "
            "`pmhmm.fitted`. Try covariates, more moves, or another state."
            if fit.labels.categories is not None
            else "The emission has the wrong shape: see `pmhmm.plot_residuals`. Try Student's t "
            "for a normal, a negative binomial for a Poisson, a transformation, or another state.",
        )
    else:
        yield Passed(f"The {subject} look normal.")
    p, fault, cure = min(_memory_test(fit, column) for column in columns)
    if p < level:
        yield Problem("residual autocorrelation", f"Among the {subject}, the {fault}.", cure)
    else:
        yield Passed(f"The {subject} show no autocorrelation.")
