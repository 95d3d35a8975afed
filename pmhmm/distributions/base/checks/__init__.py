"""Holding the data against a model while it is built, so that mistakes are named there."""
