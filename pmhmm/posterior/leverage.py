"""Leave-one-out terms under leverage, where leaving a return out changes the next move too."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from pmhmm.distributions.leverage import LeveragedParts
from pmhmm.kernels.compilation import run
from pmhmm.kernels.leave_out import leave_out
from pmhmm.kernels.weights import OTHERS, PREDICTED, state_weights
from pmhmm.posterior.fit import Fit


def left_out(fit: Fit, parts: LeveragedParts, with_tails: bool) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to (3, R) logs: y_t's density, cdf and upper tail."""

    def build() -> list[pt.TensorVariable]:
        constant, phi, sigma = parts.dynamics.ar1(parts.parameters)
        means = constant + phi * parts.parameters["x"]
        plain = parts.dynamics.normal_table(parts.parameters, means, sigma)
        return [plain, parts.parameters["rho"][..., None], parts.scores(fit.value)[0]]

    function, shape = fit.graph.compile("leave out", build), fit.axes.shape
    is_last = np.zeros(shape, bool)
    is_last[..., fit.starts - 1] = True
    is_last = is_last.ravel()

    def evaluate(number: int) -> np.ndarray:
        plain, rho, scores = (
            np.broadcast_to(values, (*shape, values.shape[-1])).reshape(len(is_last), -1)
            for values in function(number)
        )
        _, predicted, one_step, _ = fit.solve(state_weights, number, PREDICTED)
        others, log_emission = fit.solve(state_weights, number, OTHERS)[1], fit.panel_at(number)[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            log_predicted, smoothed = np.log(predicted.T), (np.log(others) + log_emission).T
            smoothed -= logsumexp(smoothed, axis=1, keepdims=True)
            ahead = np.where(predicted.T > 0, smoothed - log_predicted, -np.inf)
            ahead, plain, rho = (
                np.roll(values, -1, axis=0) for values in (ahead, plain, rho[:, 0])
            )
            ahead[is_last], rho[is_last] = 0.0, 0.0
            wanted = scores if with_tails else scores[:0]
            total, *tails = np.log(run(leave_out, log_predicted, ahead, plain, rho, wanted)[0])
        return np.stack([one_step, *tails]) - total

    return evaluate
