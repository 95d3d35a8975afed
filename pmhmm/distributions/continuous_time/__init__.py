"""Chains in continuous time, as multi-state models in survival analysis have them."""
