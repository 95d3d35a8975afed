"""A three-state Poisson HMM for the yearly number of major earthquakes, 1900 to 2006."""

import arviz as az
import numpy as np
import pymc as pm

import pmhmm


def build_model():
    quakes = pmhmm.datasets.earthquakes()
    with pm.Model(coords={"year": quakes.index}) as model:
        P = pm.Dirichlet("P", a=1 + 8 * np.eye(3))
        # Ordered rates give each state one meaning, in every chain.
        ordered = pm.distributions.transforms.Ordered(positive=True)
        rate = pm.LogNormal(
            "rate", 3, 0.5, shape=3, initval=[12, 20, 30], default_transform=ordered
        )
        pmhmm.HMM("count", P, pm.Poisson.dist(rate), observed=quakes, dims="year")
    return model


if __name__ == "__main__":
    with build_model():
        idata = pm.sample(chains=4, random_seed=1)
    print(az.summary(idata).to_string())
