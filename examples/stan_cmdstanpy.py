"""The earthquake HMM, sampled by Stan and then decoded and drawn by pmhmm. It needs CmdStan."""

import sys
import tempfile

import arviz as az
import matplotlib.pyplot as plt
from earthquakes import build_model
from output import save

import pmhmm


def fit(folder):
    pmhmm.stan.copy_to(folder)
    try:
        program = pmhmm.stan.compile_model(f"{folder}/earthquakes.stan")
    except (ImportError, RuntimeError) as error:
        sys.exit(str(error))
    return program.sample(data=f"{folder}/earthquakes.json", seed=1, adapt_delta=0.9)


if __name__ == "__main__":
    # The PyMC model is not sampled. It tells pmhmm what Stan's P and rate mean.
    with tempfile.TemporaryDirectory() as folder, build_model() as model:
        idata = pmhmm.stan.to_arviz(fit(folder), model=model)
        print(az.summary(idata).to_string(), az.loo(idata), sep="\n\n")

        # Stan's y_rep is stored beside the observations, under the model's name for them.
        spread = idata.posterior_predictive["count"].std("year")
        wider = (spread > idata.observed_data["count"].std()).mean()
        print(f"\nPr(a replicate varies more than the data) = {float(wider):.2f}")

        figure, axes = plt.subplots(2, figsize=(9, 5.6), layout="constrained")
        pmhmm.plot_states(idata, ax=axes[0])
        pmhmm.plot_forecast(idata, steps=10, ax=axes[1])
        save(figure, "stan_cmdstanpy")
