"""The table of emissions. Each field is Stan code, in which k is a state and t a step."""

from dataclasses import dataclass

from layout import Argument, argument


@dataclass(frozen=True)
class Data:
    """What a series holds."""

    y: Argument
    suffix: str
    result: str  # the declaration of a simulated series
    matrix: str  # y as base/compiled.stanfunctions takes it
    missing: str


REALS = Data(
    argument("vector y", ("array[] real", "to_vector(y)")),
    "lpdf",
    "vector[size(path)]",
    "to_matrix(y)",
    "is_nan(y[t])",
)
INTEGERS = Data(
    argument("array[] int y"),
    "lpmf",
    "array[size(path)] int",
    "to_matrix(to_vector(y))",
    "y[t] == -1",
)
VECTORS = Data(
    argument("array[] vector y"),
    "lpdf",
    "array[size(path)] vector[rows(mu[1])]",
    "pmhmm_stacked(y)",
    "",
)


@dataclass(frozen=True, kw_only=True)
class Emission:
    """A family of emissions."""

    name: str
    law: str  # for the doc comments
    family: int  # its number in base/compiled.stanfunctions
    data: Data
    parameters: list[Argument]
    states: str
    faults: list[str]  # each is 0, or 1 at the edge of the range, or 2 beyond it
    rule: str  # the message for a fault
    bad_value: str = "is_inf(y[t])"
    value_rule: str = "is infinite."
    theta: str  # the parameters as base/compiled.stanfunctions takes them
    matrix: str = ""  # in place of the data's
    fuses_if: str = ""
    setup: str = ""  # what `density` needs once for all steps
    density: str = ""
    densities: str = ""  # the whole matrix, in place of `density`
    repeats: bool = False  # whether equal values of y can share their column
    draw_setup: str = ""
    draw: str
    per_step: str = ""  # a parameter that has an entry for each step


def each(name: str) -> Argument:
    return argument(f"vector {name}")


def shared(name: str, like: str) -> Argument:
    """Return a parameter that each state has, or that all share."""
    return argument(f"vector {name}", ("real", f"rep_vector({name}, rows({like}))"))


def multi_normal(name: str, scale: str, factors: str, fault: str, rule: str) -> Emission:
    """Return a multivariate normal, whose Cholesky `factors` come from its parameter `scale`."""
    return Emission(
        name=name,
        law=f"{name}(mu[k], {scale}[k]). Channels that are NaN are summed out",
        family=9,
        data=VECTORS,
        parameters=[
            argument("array[] vector mu"),
            argument(f"array[] matrix {scale}", ("matrix", f"rep_array({scale}, size(mu))")),
        ],
        states="size(mu)",
        faults=[f"{fault}(mu, {scale})"],
        rule=f"mu is `mu` and {scale} is `{scale}`, but must be finite, [K,D] and [K,D,D], "
        f"with {scale} {rule}.",
        bad_value="rows(y[t]) != rows(mu[1]) || pmhmm_first_infinite(y[t])",
        value_rule="is `y[t]`, but needs `rows(mu[1])` values, each finite or NaN for missing.",
        theta=f"pmhmm_multi_normal_theta(mu, {factors})",
        fuses_if="!pmhmm_is_partly_missing(y)",
        densities=f"pmhmm_channel_densities(y, mu, {factors})",
        draw_setup=f"array[size(mu)] matrix[rows(mu[1]), rows(mu[1])] factors = {factors};",
        draw="multi_normal_cholesky_rng(mu[k], factors[k])",
    )


COUNT_RULE = "is `y[t]`, not a count or -1 for missing."
EMISSIONS = [
    Emission(
        name="poisson",
        law="poisson(rate[k])",
        family=5,
        data=INTEGERS,
        parameters=[each("rate")],
        states="rows(rate)",
        faults=["pmhmm_rate_fault(rate, K)"],
        rule="rate is `rate`, but must be finite and at least 0.",
        bad_value="y[t] < -1",
        value_rule=COUNT_RULE,
        theta="to_matrix(rate)",
        density="pmhmm_poisson_log_mass(y[t], rate[k])",
        repeats=True,
        draw="pmhmm_count_rng(rate[k], positive_infinity())",
    ),
    Emission(
        name="normal",
        law="normal(mu[k], sigma[k])",
        family=1,
        data=REALS,
        parameters=[each("mu"), shared("sigma", "mu")],
        states="rows(mu)",
        faults=["pmhmm_location_fault(mu, K)", "pmhmm_scale_fault(sigma, K)"],
        rule="mu is `mu` and sigma is `sigma`, but must be finite and of one size, with sigma "
        "above 0.",
        theta="append_col(mu, sigma)",
        density="normal_lpdf(y[t] | mu[k], sigma[k])",
        draw="normal_rng(mu[k], sigma[k])",
    ),
    Emission(
        name="student_t",
        law="student_t(nu[k], mu[k], sigma[k]), which is normal if nu[k] is infinite",
        family=2,
        data=REALS,
        parameters=[shared("nu", "mu"), each("mu"), shared("sigma", "mu")],
        states="rows(mu)",
        faults=[
            "pmhmm_shape_fault(nu, K)",
            "pmhmm_location_fault(mu, K)",
            "pmhmm_scale_fault(sigma, K)",
        ],
        rule="nu is `nu`, mu is `mu` and sigma is `sigma`, but must be of one size, with mu and "
        "sigma finite, and nu and sigma above 0.",
        theta="append_col(nu, append_col(mu, sigma))",
        setup="vector[K] peak = pmhmm_student_t_log_peaks(nu) - log(sigma);",
        density="peak[k] - pmhmm_student_t_fall((y[t] - mu[k]) / sigma[k], nu[k])",
        draw="is_inf(nu[k]) ? normal_rng(mu[k], sigma[k]) : student_t_rng(nu[k], mu[k], sigma[k])",
    ),
    Emission(
        name="negative_binomial",
        law="neg_binomial_2(mu[k], phi[k]), which is Poisson if phi[k] is infinite",
        family=6,
        data=INTEGERS,
        parameters=[each("mu"), shared("phi", "mu")],
        states="rows(mu)",
        faults=["pmhmm_rate_fault(mu, K)", "pmhmm_shape_fault(phi, K)"],
        rule="mu is `mu` and phi is `phi`, but must be of one size, with mu finite and at least "
        "0, and phi above 0.",
        bad_value="y[t] < -1",
        value_rule=COUNT_RULE,
        theta="append_col(mu, phi)",
        density="pmhmm_negative_binomial_log_mass(y[t], mu[k], phi[k])",
        repeats=True,
        draw="pmhmm_count_rng(mu[k], phi[k])",
    ),
    Emission(
        name="bernoulli",
        law="bernoulli(p[k])",
        family=7,
        data=INTEGERS,
        parameters=[each("p")],
        states="rows(p)",
        faults=["pmhmm_range_fault(p, K, 0, 1)"],
        rule="p is `p`, but must be in [0, 1].",
        bad_value="y[t] < -1 || y[t] > 1",
        value_rule="is `y[t]`, not 0, 1 or -1 for missing.",
        theta="to_matrix(p)",
        matrix="append_col(to_vector(y), ones_vector(size(y)))",
        density="pmhmm_binomial_log_mass(y[t], 1, p[k])",
        repeats=True,
        draw="bernoulli_rng(p[k])",
    ),
    Emission(
        name="binomial",
        law="binomial(n[t], p[k])",
        family=7,
        data=INTEGERS,
        parameters=[argument("array[] int n", ("int", "rep_array(n, LENGTH)")), each("p")],
        states="rows(p)",
        faults=["pmhmm_range_fault(p, K, 0, 1)", "2 * (min(n) < 0)"],
        rule="the least n is `min(n)` and p is `p`, but must be at least 0, and in [0, 1].",
        bad_value="y[t] < -1 || y[t] > n[t]",
        value_rule="is `y[t]`, not from 0 to n = `n[t]`, or -1 for missing.",
        theta="to_matrix(p)",
        matrix="append_col(to_vector(y), to_vector(n))",
        density="pmhmm_binomial_log_mass(y[t], n[t], p[k])",
        draw="binomial_rng(n[t], p[k])",
        per_step="n",
    ),
    Emission(
        name="categorical",
        law="categorical(theta[k]), on 1 to the number of columns of theta",
        family=8,
        data=INTEGERS,
        parameters=[argument("matrix theta", ("array[] vector", "pmhmm_stacked(theta)"))],
        states="rows(theta)",
        faults=["2 * (pmhmm_bad_row(theta) > 0)"],
        rule="theta[`pmhmm_bad_row(theta)`] is `theta[pmhmm_bad_row(theta)]`, not a simplex.",
        bad_value="y[t] != -1 && (y[t] < 1 || y[t] > cols(theta))",
        value_rule="is `y[t]`, not from 1 to `cols(theta)`, or -1 for missing.",
        theta="pmhmm_unrounded(theta)",
        setup="matrix[K, cols(theta)] logs = pmhmm_ln({pmhmm_unrounded(theta)})[1];",
        density="logs[k, y[t]]",
        draw_setup="matrix[cols(theta), rows(theta)] by_column = pmhmm_unrounded(theta)';",
        draw="categorical_rng(by_column[:, k])",
    ),
    Emission(
        name="gamma",
        law="gamma(alpha[k], beta[k])",
        family=3,
        data=REALS,
        parameters=[shared("alpha", "beta"), each("beta")],
        states="rows(beta)",
        faults=["pmhmm_scale_fault(alpha, K)", "pmhmm_scale_fault(beta, K)"],
        rule="alpha is `alpha` and beta is `beta`, but must be finite, of one size and above 0.",
        bad_value="y[t] <= 0 || is_inf(y[t])",
        value_rule="is `y[t]`, but must be finite and above 0, or NaN for missing.",
        theta="append_col(alpha, beta)",
        setup="vector[K] front = alpha .* log(beta) - lgamma(alpha);\nvector[K] power = alpha - 1;",
        density="front[k] + power[k] * log(y[t]) - beta[k] * y[t]",
        draw="gamma_rng(alpha[k], beta[k])",
    ),
    Emission(
        name="von_mises",
        law="von_mises(mu[k], kappa[k]), in radians. Draws are from -pi to pi",
        family=4,
        data=REALS,
        parameters=[each("mu"), shared("kappa", "mu")],
        states="rows(mu)",
        faults=["pmhmm_location_fault(mu, K)", "pmhmm_rate_fault(kappa, K)"],
        rule="mu is `mu` and kappa is `kappa`, but must be finite and of one size, with kappa at "
        "least 0.",
        theta="append_col(mu, kappa)",
        setup="vector[K] peak = pmhmm_von_mises_log_peaks(kappa);",
        density="peak[k] - kappa[k] * (2 * square(sin((y[t] - mu[k]) / 2)))",
        draw="pmhmm_angle_rng(mu[k], kappa[k])",
    ),
    multi_normal(
        "multi_normal",
        "Sigma",
        "pmhmm_cholesky(Sigma)",
        "pmhmm_covariance_fault",
        "symmetric and positive definite",
    ),
    multi_normal(
        "multi_normal_cholesky",
        "L",
        "L",
        "pmhmm_factor_fault",
        "lower triangular and its diagonal above 0",
    ),
]
