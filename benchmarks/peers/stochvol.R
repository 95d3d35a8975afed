# Reads returns, and writes stochvol's draws and their CPU time as CSV.
# The arguments are a seed, and any of "nu" and "rho".
library(stochvol)
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(as.integer(arguments[1]))
y <- scan(file("stdin"), quiet = TRUE)
priors <- specify_priors(
  mu = sv_normal(0, 2), phi = sv_beta(20, 1.5), sigma2 = sv_gamma(0.5, 2),
  nu = if ("nu" %in% arguments) sv_exponential(0.1) else sv_infinity(),
  rho = if ("rho" %in% arguments) sv_beta(4, 4) else sv_constant(0)
)
used <- system.time(
  fit <- svsample(y, draws = 30000, burnin = 1000, priorspec = priors, keeptime = "last", quiet = TRUE)
)
draws <- as.data.frame(as.matrix(para(fit)))
draws$seconds <- used[["user.self"]] + used[["sys.self"]]
write.csv(draws, row.names = FALSE)
