// Series of different lengths that share normal emissions. Each has its own transition matrix,
// drawn from a common law. With STAN_THREADS, reduce_sum spreads the series over threads.
// Data: panel.json, which is simulated.
functions {
  #include pmhmm/all.stanfunctions

  /** Return the log-likelihood of series `first` to `last`, whose logits are given. */
  real some_series(array[] matrix logits, int first, int last, array[] real y,
                   array[,] int bounds, vector mu, vector sigma) {
    real total = 0;
    for (n in first:last) {
      matrix[rows(mu), rows(mu) - 1] own = logits[n - first + 1];
      // Warm-up may try odds so extreme that P has zeros, and then no stationary start.
      if (max(abs(own)) > 300) return negative_infinity();
      total += normal_hmm_lpdf(y[bounds[n, 1]:bounds[n, 2]] | transitions_from_logits(own), mu,
                               sigma);
    }
    return total;
  }
}
data {
  int<lower=1> T;  // in all series together
  array[T] real y;  // NaN is missing
  array[T] int series;  // the chain starts again wherever this changes
  int<lower=2> K;
}
transformed data {
  int N = series_count(series);
  array[N, 2] int bounds = series_bounds(series);
}
parameters {
  ordered[K] mu;
  vector<lower=0>[K] sigma;
  matrix[K, K - 1] intercept;
  real<lower=0> spread;
  array[N] matrix[K, K - 1] z;
}
transformed parameters {
  array[N] matrix[K, K - 1] logits;
  for (n in 1:N) logits[n] = intercept + spread * z[n];
}
model {
  mu ~ normal(0, 3);
  sigma ~ lognormal(0, 0.5);
  to_vector(intercept) ~ normal(-2, 1);
  spread ~ normal(0, 0.5);
  for (n in 1:N) to_vector(z[n]) ~ std_normal();
  target += reduce_sum(some_series, logits, 1, y, bounds, mu, sigma);
}
generated quantities {
  matrix[K, T] state_probs;
  vector[T] log_lik;
  vector[N] forecast;  // each series' next value
  for (n in 1:N) {
    int first = bounds[n, 1];
    int last = bounds[n, 2];
    matrix[K, last - first + 1] log_emission = normal_hmm_log_emission(y[first:last], mu, sigma);
    matrix[K, K] P = transitions_from_logits(logits[n]);
    vector[K] init = transitions_stationary(P);
    state_probs[:, first:last] = hmm_state_probs(log_emission, P, init);
    log_lik[first:last] = hmm_log_likelihood_loo(log_emission, P, init);
    int state = hmm_forecast_rng(log_emission, P, init, 1)[1];
    forecast[n] = normal_rng(mu[state], sigma[state]);
  }
}
