"""Fitting a model: the search for its modes, sampling, maximum likelihood and checks."""
