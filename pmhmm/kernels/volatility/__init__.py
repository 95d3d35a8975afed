"""The volatility models, whose densities and moves are made inside the recursion."""
