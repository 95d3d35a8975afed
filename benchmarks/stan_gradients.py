"""Time per gradient of the Stan library, with and without its header, against `hmm_marginal`.

One program holds all contenders, built by PyStan's httpstan with CmdStan's -O3. Each goes from the
parameters to the likelihood, emissions included, and is called a few times inside the program. The
cost of reading the data is measured and taken off. Times are CPU time, and the series are simulated
but for the S&P 500.
"""

import asyncio
import os
import platform
import time
from hashlib import sha256
from importlib.metadata import version
from statistics import median

import numpy as np
from httpstan import models

import pmhmm

STATEMENTS = {
    "normal_hmm": "normal_hmm_lpdf(y | P, mu, sigma, init)",
    "hmm_marginal_logp": "hmm_marginal_logp(by_product(powers, mu, sigma), P, init)",
    "hmm_marginal, emissions by a product": "hmm_marginal(by_product(powers, mu, sigma), P, init)",
    "hmm_marginal, emissions by a loop": "hmm_marginal(by_loop(y, mu, sigma), P, init)",
    "normal_hsmm": "normal_hsmm_lpdf(y | dwell_poisson(stay, m), sizes, jump, mu, sigma)",
    "hsmm_marginal_logp": (
        "hsmm_marginal_logp(by_product(powers, mu, sigma), dwell_poisson(stay, m), sizes, jump)"
    ),
    "stochastic_volatility": "stochastic_volatility_lpdf(y | mu[1], mu[2], mu[3])",
    "stochastic_volatility_t": "stochastic_volatility_t_lpdf(y | mu[1], mu[2], mu[3], stay[1])",
    "with leverage": "stochastic_volatility_leverage_lpdf(y | mu[1], mu[2], mu[3], -0.6)",
}
PROGRAM = """
functions {
  #include pmhmm/all.stanfunctions

  matrix by_product(data matrix powers, vector mu, vector sigma) {
    vector[rows(mu)] precision = inv_square(sigma);
    vector[rows(mu)] at_zero = std_normal_lpdf(0) - log(sigma) - 0.5 * precision .* square(mu);
    return append_col(at_zero, append_col(precision .* mu, -0.5 * precision)) * powers;
  }
  matrix by_loop(data vector y, vector mu, vector sigma) {
    matrix[rows(mu), rows(y)] logs;
    for (t in 1:rows(y)) for (k in 1:rows(mu)) logs[k, t] = normal_lpdf(y[t] | mu[k], sigma[k]);
    return logs;
  }
}
data {
  int contender, calls, K, T;
  int m;  // cells for each state of an HSMM
  vector[T] y;
  matrix[K, K] jump;
}
transformed data {
  matrix[3, T] powers = [ones_row_vector(T), y', square(y')];
  array[K] int sizes = rep_array(m, K);
}
parameters {
  vector[K] mu, sigma, stay;
}
model {
  matrix[K, K] P = diag_pre_multiply(inv(1 + stay), add_diag(jump, stay));
  vector[K] init = uniform_simplex(K);
  for (call in 1:calls) {
    CONTENDERS
  }
}
"""


def build():
    lines = (f"if (contender == {n}) target += {s};" for n, s in enumerate(STATEMENTS.values()))
    library = pmhmm.stan.include_path() / "pmhmm"
    digest = sha256(b"".join(path.read_bytes() for path in sorted(library.rglob("*.hpp"))))
    code = pmhmm.stan.inline_includes(PROGRAM.replace("CONTENDERS", "\n".join(lines)))
    code += f"// {digest.hexdigest()}\n"
    name = models.calculate_model_name(code)
    try:
        return models.import_services_extension_module(name)
    except KeyError:
        switch = '-DPMHMM_WIDEST=std::atoi(std::getenv("PMHMM_WIDEST"))'
        flags = ["-O3", "-g0", "-std=c++17", "-w", switch, f"-include{library / 'pmhmm.hpp'}"]
        asyncio.run(models.build_services_extension_module(code, flags))
        return models.import_services_extension_module(name)


def compare(module, title, names, y, point, pattern, m=1, calls=4, rounds=21):
    """Print each contender's median time. They take turns, so all see the same background load."""
    jump = pattern / pattern.sum(axis=1, keepdims=True)
    data = {"K": len(jump), "T": len(y), "m": m, "y": y, "jump": jump, "calls": calls}
    widest = {
        "header": "8",
        "header without AVX-512": "4",
        "header without AVX": "2",
        "pure Stan": "0",
    }
    contenders = [(names[0], engine) for engine in widest]
    contenders += [(name, "header") for name in names[1:] if "_logp" in name]
    contenders += [(name, "pure Stan") for name in names[1:]]

    def timed(name, engine):
        os.environ["PMHMM_WIDEST"] = widest[engine]
        number = list(STATEMENTS).index(name) if name else -1
        start = time.process_time()
        gradient = module.log_prob_grad(data | {"contender": number}, point, False)
        return time.process_time() - start, gradient

    gradients = [timed(*each)[1] for each in contenders]
    np.testing.assert_allclose(gradients, [gradients[0]] * len(contenders), rtol=1e-6, atol=1e-4)
    seconds = {each: [] for each in contenders}
    for _ in range(rounds):
        for each, times in seconds.items():
            times.append((timed(*each)[0] - timed(None, "header")[0]) / calls)
    print(title)
    for each, times in seconds.items():
        ratio = median(np.divide(times, seconds[contenders[0]]))
        print(f"  {', '.join(each):<50}{median(times) * 1e3:>9.2f} ms{ratio:>8.2f} x")
    print(flush=True)


def simulated(states, steps=10_000):
    """Return normal emissions with means 0, 2, 4, ... and unit variance, and a point near them."""
    rng = np.random.default_rng(0)
    switches = np.cumsum(rng.random(steps) < 0.1)
    y = rng.normal(2.0 * rng.integers(states, size=switches[-1] + 1)[switches])
    return y, [*range(0, 2 * states, 2), *[1] * states, *[9] * states]


if __name__ == "__main__":
    print(f"{platform.machine()}, httpstan {version('httpstan')}\n")
    module, names = build(), list(STATEMENTS)
    for K in (3, 10):
        compare(module, f"HMM, K = {K}, T = 10,000", names[:4], *simulated(K), 1 - np.eye(K))
    banded = np.eye(10, k=1) + np.eye(10, k=-1)
    compare(module, "The same with a tridiagonal P", names[:3], *simulated(10), banded)
    for K in (3, 10):
        title = f"HSMM, K = {K}, sizes 30, T = 10,000"
        compare(module, title, names[4:6], *simulated(K), 1 - np.eye(K), m=30, calls=2, rounds=11)
    y, point = pmhmm.datasets.sp500().to_numpy(), [0.987, 0.13, 0.82, 1, 1, 1, 8, 1, 1]
    for name in names[6:]:
        compare(module, "S&P 500, default grid", [name], y, point, 1 - np.eye(3), calls=1, rounds=7)
