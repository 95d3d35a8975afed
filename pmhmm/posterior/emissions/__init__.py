"""An emission's probabilities, moments and random values at each draw."""
