// Stochastic volatility for returns in percent, with the log variances summed out.
// Data: volatility.json, the last 500 S&P 500 returns of the 1990s, from R's MASS package.
functions {
  #include pmhmm/all.stanfunctions
}
data {
  int<lower=1> T;
  vector[T] y;  // NaN is missing
  int<lower=1> steps;  // to forecast
}
parameters {
  real<lower=0, upper=1> phi;
  real<lower=0> sigma;
  real<lower=0> beta;
}
model {
  phi ~ beta(20, 1.5);
  sigma ~ normal(0, 0.5);
  beta ~ lognormal(0, 1);
  y ~ stochastic_volatility(phi, sigma, beta);
}
generated quantities {
  vector[T] volatility;  // one path from the joint posterior
  vector[T] log_lik;
  vector[steps] forecast;
  {
    int n = rows(stochastic_volatility_grid(y, phi, sigma, beta));
    vector[n] g = stochastic_volatility_grid(y, phi, sigma, beta);
    matrix[n, T] log_emission = stochastic_volatility_log_emission(y, g, beta);
    matrix[n, n] P = grid_ar1(g, phi, sigma);
    vector[n] init = grid_normal(g, 0, sigma / sqrt(1 - square(phi)));
    vector[T] path = g[hmm_sample_states_rng(log_emission, P, init)];
    volatility = beta * exp(path / 2);
    log_lik = hmm_log_likelihood_loo(log_emission, P, init);
    forecast = stochastic_volatility_forecast_rng(phi, sigma, beta, path[T], steps);
  }
}
