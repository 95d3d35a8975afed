// A Poisson HSMM whose stays last 1 + Poisson steps.
// Data: semi_markov.json, which holds the counts of earthquakes.json.
functions {
  #include pmhmm/all.stanfunctions
}
data {
  int<lower=1> T;
  array[T] int<lower=-1> y;  // -1 is missing
  int<lower=2> K;
  array[K] int<lower=1> sizes;  // well above the stays; sizes that are too small bias them
  int<lower=1> steps;  // to forecast
}
parameters {
  vector<lower=0>[K] stay;
  array[K] simplex[K - 1] jump;  // to each of the other states
  positive_ordered[K] rate;
}
model {
  // This is gamma(4, 0.5), whose built-in prints an exception when warm-up tries 0 or infinity.
  target += sum(3 * log(stay) - 0.5 * stay);
  rate ~ lognormal(3, 0.5);
  y ~ poisson_hsmm(dwell_poisson(stay, max(sizes)), sizes, jump, rate);
}
generated quantities {
  matrix[K, T] state_probs;
  array[T] int viterbi;
  vector[T] log_lik;
  array[steps] int forecast;
  vector[K] beyond_sizes;  // Pr(dwell > size), which should be tiny
  {
    matrix[K, T] log_emission = poisson_hmm_log_emission(y, rate);
    array[K] vector[max(sizes) + 1] dwell = dwell_poisson(stay, max(sizes));
    state_probs = hsmm_state_probs(log_emission, dwell, sizes, jump);
    viterbi = hsmm_viterbi(log_emission, dwell, sizes, jump);
    log_lik = hsmm_log_likelihood_loo(log_emission, dwell, sizes, jump);
    forecast = poisson_rng(rate[hsmm_forecast_rng(log_emission, dwell, sizes, jump, steps)]);
    for (k in 1:K) beyond_sizes[k] = sum(exp(dwell[k, (sizes[k] + 1):]));
  }
}
