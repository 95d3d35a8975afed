// Each kind of variable that a fit can hold. make.py runs it.
data {
  int T;
  array[T] int y;  // -1 is missing
}
parameters {
  array[2] simplex[3] P;
  real<lower=0> rate;
}
model {
  for (k in 1:2) P[k] ~ dirichlet([10 * k, 5, 5]);
  rate ~ lognormal(1, 0.5);
  for (t in 1:T) if (y[t] >= 0) y[t] ~ poisson(rate);
}
generated quantities {
  array[T] int y_rep = poisson_rng(rep_vector(rate, T));
  vector[T] log_lik;
  for (t in 1:T) log_lik[t] = y[t] < 0 ? 0 : poisson_lpmf(y[t] | rate);
  array[2, 2] int table = {{1, 2}, {3, 4}};
  real whole = round(rate);
  real twice = 2 * rate;
}
