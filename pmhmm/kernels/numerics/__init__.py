"""Numerical methods that know nothing of hidden states."""
