"""Time per gradient of the Stan library, against Stan's built-in and a log_sum_exp loop.

One program holds all contenders, built by PyStan's httpstan at -O3. Each is called a few times
inside it, and the cost of reading the data and making the inputs is measured and taken off. So the
times are of the function alone, forward and reverse, in CPU time. The data are simulated.
"""

import asyncio
import platform
import time
from importlib.metadata import version
from statistics import median

import numpy as np
from httpstan import models

import pmhmm

PROGRAM = """
functions {
  #include pmhmm/all.stanfunctions

  real plain_loop(matrix log_emission, matrix P, vector init) {
    int K = rows(P);
    matrix[K, K] log_P = log(P);
    vector[K] now = log(init) + log_emission[:, 1];
    for (t in 2:cols(log_emission)) {
      vector[K] before = now;
      for (k in 1:K) now[k] = log_sum_exp(before + log_P[:, k]) + log_emission[k, t];
    }
    return log_sum_exp(now);
  }
}
data {
  int contender;
  int calls;
  int K;
  int T;
  int m;  // cells for each state of an HSMM; 0 for an HMM
  vector[T] y;
  matrix[K, K] pattern;
}
parameters {
  vector[K] mu;
  vector[K] stay;
}
model {
  int C = K * max(m, 1);
  matrix[K, T] log_emission = normal_hmm_log_emission(y, mu, ones_vector(K));
  matrix[K, K] jump = pmhmm_rows_normalised(pattern);
  array[K] int sizes = rep_array(m, K);
  matrix[C, C] P = rep_matrix(0, C, C);
  vector[C] init = uniform_simplex(C);
  array[C] int state = linspaced_int_array(C, 1, C);
  array[K] vector[m + 1] dwell;
  if (m) {
    dwell = dwell_poisson(stay, m);
    array[C, K] int next = pmhmm_next_cells(sizes);
    matrix[C, K] moves = pmhmm_exp(pmhmm_log_cell_moves(dwell, sizes, jump)[1]);
    for (i in 1:C) P[i, next[i]] = moves[i];
    init = exp(pmhmm_log_cell_start(dwell, sizes, jump, zeros_vector(0)));
    state = pmhmm_cell_states(next);
  } else {
    P = pmhmm_rows_normalised(add_diag(jump, stay));
  }
  matrix[C, T] by_cell = log_emission[state];
  for (call in 1:calls) {
    if (contender == 1) target += hmm_marginal_logp(by_cell, P, init);
    if (contender == 2) target += hmm_marginal(by_cell, P, init);
    if (contender == 3) target += plain_loop(by_cell, P, init);
    if (contender == 4) target += hsmm_marginal_logp(log_emission, dwell, sizes, jump);
    if (contender == 5) target += stochastic_volatility_lpdf(y | mu[1], mu[2], mu[3]);
  }
}
"""
NAMES = {
    1: "hmm_marginal_logp",
    2: "built-in hmm_marginal",
    3: "log_sum_exp loop",
    4: "hsmm_marginal_logp",
    5: "stochastic_volatility",
}


def build():
    code = pmhmm.stan.inline_includes(PROGRAM)
    name = models.calculate_model_name(code)
    try:
        return models.import_services_extension_module(name)
    except KeyError:
        flags = ["-O3", "-g0", "-std=c++17", "-w"]
        asyncio.run(models.build_services_extension_module(code, flags))
        return models.import_services_extension_module(name)


def compare(module, title, contenders, y, point, pattern, m=0, calls=4, rounds=21):
    """Print each contender's median time. They take turns, so all see the same background load."""
    data = {"K": len(pattern), "T": len(y), "m": m, "y": y, "pattern": pattern, "calls": calls}

    def timed(contender):
        start = time.process_time()
        gradient = module.log_prob_grad(data | {"contender": contender}, point, False)
        return time.process_time() - start, gradient

    gradients = [timed(each)[1] for each in contenders]
    np.testing.assert_allclose(gradients, [gradients[0]] * len(contenders), rtol=1e-6, atol=1e-4)
    seconds = {each: [] for each in contenders}
    for _ in range(rounds):
        for each, times in seconds.items():
            times.append((timed(each)[0] - timed(0)[0]) / calls)
    print(title)
    for each, times in seconds.items():
        ratio = median(np.divide(times, seconds[contenders[0]]))
        print(f"  {NAMES[each]:<28}{median(times) * 1e6:>12,.0f} us{ratio:>9.2f} x")
    print(flush=True)


def simulated(states, steps):
    """Normal emissions with means 0, 2, 4, ... and unit variance."""
    rng = np.random.default_rng(0)
    switches = np.cumsum(rng.random(steps) < 0.1)
    return rng.normal(2.0 * rng.integers(states, size=switches[-1] + 1)[switches])


if __name__ == "__main__":
    print(f"{platform.machine()}, httpstan {version('httpstan')}\n")
    module = build()
    for K in (3, 10):
        y, point, elsewhere = simulated(K, 10_000), [*range(0, 2 * K, 2), *[9] * K], 1 - np.eye(K)
        compare(module, f"HMM, K = {K}, T = 10,000", [1, 2, 3], y, point, elsewhere)
        banded = np.triu(np.tril(elsewhere, 1), -1)
        compare(module, f"The same with a tridiagonal P, K = {K}", [1, 2], y, point, banded)
    title = "HSMM, K = 3, sizes 30, T = 10,000; the built-in has the expanded matrix"
    y, point = simulated(3, 10_000), [0, 2, 4, 6, 9, 12]
    compare(module, title, [4, 2], y, point, 1 - np.eye(3), m=30, calls=2, rounds=11)
    y, point = pmhmm.datasets.sp500().to_numpy(), [0.987, 0.13, 0.82, 1, 1, 1]
    compare(module, "S&P 500, T = 2,780, default grid", [5], y, point, 1 - np.eye(3), rounds=5)
