"""What all families share: a chain and an emission as one PyMC random variable."""
