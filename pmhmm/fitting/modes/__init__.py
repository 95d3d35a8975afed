"""The search for the peaks of a log density, and their shares of the posterior."""
