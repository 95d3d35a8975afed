// A Poisson HMM for the yearly number of major earthquakes.
// Data: earthquakes.json, 1900 to 2006, from the US Geological Survey by Zucchini and MacDonald.
functions {
  #include pmhmm/all.stanfunctions
}
data {
  int<lower=1> T;
  array[T] int<lower=-1> y;  // -1 is missing
  int<lower=1> K;
  int<lower=1> steps;  // to forecast
}
parameters {
  array[K] simplex[K] P;
  positive_ordered[K] rate;  // the order gives each state one meaning, in every chain
}
model {
  for (k in 1:K) P[k] ~ dirichlet(1 + 8 * one_hot_vector(K, k));
  rate ~ lognormal(3, 0.5);
  y ~ poisson_hmm(P, rate);
}
generated quantities {
  matrix[K, T] state_probs;
  array[T] int viterbi;
  array[T] int states;
  vector[T] log_lik;
  vector[T] residual;
  array[steps] int forecast;
  array[T] int y_rep;
  {
    vector[K] init = transitions_stationary(P);
    matrix[K, T] log_emission = poisson_hmm_log_emission(y, rate);
    state_probs = hmm_state_probs(log_emission, P, init);
    viterbi = hmm_viterbi(log_emission, P, init);
    states = hmm_sample_states_rng(log_emission, P, init);
    log_lik = hmm_log_likelihood_loo(log_emission, P, init);
    forecast = poisson_rng(rate[hmm_forecast_rng(log_emission, P, init, steps)]);
    y_rep = poisson_hmm_rng(P, rate, T);

    // A count's cdf jumps, so its residual is drawn from within the jump. A gap's is pure noise.
    matrix[K, T] cdf;
    for (t in 1:T) {
      real u = uniform_rng(0, 1);
      for (k in 1:K) {
        cdf[k, t] = (y[t] > 0 ? poisson_cdf(y[t] - 1 | rate[k]) : 0) + u * exp(log_emission[k, t]);
      }
    }
    residual = hmm_pseudo_residuals(hmm_predicted_probs(log_emission, P, init), cdf);
  }
}
