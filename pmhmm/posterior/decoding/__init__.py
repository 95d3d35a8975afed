"""The hidden states and the missing values, given the data."""
