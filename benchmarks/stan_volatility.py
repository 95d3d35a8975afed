"""Effective samples per CPU second in CmdStan: `stochastic_volatility` against the latent model.

The latent model is the non-centred one of Stan's manual. All have the same priors, and save only
the three parameters. Warm-up is counted, and compiling is not.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import timing
import volatility

import pmhmm

PROGRAM = """
functions {
  #include pmhmm/all.stanfunctions
}
data {
  int<lower=1> T;
  vector[T] y;
}
parameters {
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma;
  real<lower=0> beta;
}
model {
  target += beta_lupdf((phi + 1) / 2 | 20, 1.5);
  sigma ~ normal(0, 0.5);
  beta ~ lognormal(0, 1);
  y ~ stochastic_volatility(phi, sigma, beta);
}
"""


def with_library(folder, header):
    (program := Path(folder) / f"header_{header}.stan").write_text(PROGRAM)
    return pmhmm.stan.compile_model(program, header=header)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--pure", action="store_true", help="also run without the header: slow")
    options, returns = parser.parse_args(), pmhmm.datasets.sp500().to_numpy()
    if not volatility.has_cmdstan():
        parser.exit(0, "CmdStan was not found.\n")
    logging.getLogger("cmdstanpy").disabled = True
    timing.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        models = {"pmhmm": with_library(folder, True), "latent": volatility.latent_in_stan(folder)}
        if options.pure:
            models["pure Stan"] = with_library(folder, False)
        for y in (returns, returns[-500:]):
            samplers = {name: volatility.with_stan(model, y) for name, model in models.items()}
            # Three parameters can afford a dense metric, and thousands of states cannot.
            samplers["pmhmm, dense"] = volatility.with_stan(models["pmhmm"], y, metric="dense_e")
            volatility.compare(f"The last {len(y):,} returns", samplers, options.seeds)
