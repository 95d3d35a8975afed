"""Leave-one-out terms under leverage, where leaving a return out changes the next move too."""

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from pmhmm.distributions.gridded.leverage import LeveragedParts
from pmhmm.kernels.recursions.filtering import OTHERS, PREDICTED
from pmhmm.kernels.recursions.leave_one_out import leave_out
from pmhmm.kernels.runtime.compilation import run
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.row_laws import RowLaw, RowLaws


def leave_returns_out(fit: Fit, parts: LeveragedParts, with_tails: bool) -> RowLaws:
    """Sum over the states at t and t + 1, with the move that knows nothing of the return."""

    def build() -> list[pt.TensorVariable]:
        constant, phi, sigma = parts.dynamics.ar1(parts.parameters)
        means = constant + phi * parts.parameters["x"]
        plain = parts.dynamics.normal_table(parts.parameters, means, sigma)
        return [plain, parts.parameters["rho"][..., None], parts.scores(fit.value).at_points]

    function, shape = fit.graph.compile("leave out", build), fit.axes.shape
    is_last = fit.is_last

    def evaluate(number: int) -> RowLaw:
        plain, rho, scores = (
            np.broadcast_to(values, (*shape, values.shape[-1])).reshape(len(is_last), -1)
            for values in function(number)
        )
        _, predicted, one_step, _ = fit.state_weights(number, PREDICTED)
        others, log_emission = (
            fit.state_weights(number, OTHERS).weights,
            fit.kernel_inputs(number).log_emission,
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            log_predicted, smoothed = np.log(predicted.T), (np.log(others) + log_emission).T
            smoothed -= logsumexp(smoothed, axis=1, keepdims=True)
            ahead = np.where(predicted.T > 0, smoothed - log_predicted, -np.inf)
            ahead, plain, rho = (
                np.roll(values, -1, axis=0) for values in (ahead, plain, rho[:, 0])
            )
            ahead[is_last], rho[is_last] = 0.0, 0.0
            wanted = scores if with_tails else scores[:0]
            total, below, above = np.log(
                run(leave_out, log_predicted, ahead, plain, rho, wanted)[0]
            )
        return RowLaw(one_step - total, below - total, np.full(len(total), -np.inf), above - total)

    return evaluate
