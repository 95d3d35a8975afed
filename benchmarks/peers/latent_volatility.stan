// Volatility with its states sampled, in the non-centred form that Stan's manual advises.
data {
  int<lower=1> T;
  vector[T] y;
}
parameters {
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma;
  real<lower=0> beta;
  vector[T] shock;
}
model {
  // The states are local, so that no time goes into writing them out.
  vector[T] g = sigma * shock;
  g[1] /= sqrt(1 - square(phi));
  for (t in 2:T) g[t] += phi * g[t - 1];
  target += beta_lupdf((phi + 1) / 2 | 20, 1.5);
  sigma ~ normal(0, 0.5);
  beta ~ lognormal(0, 1);
  shock ~ std_normal();
  y ~ normal(0, beta * exp(g / 2));
}
