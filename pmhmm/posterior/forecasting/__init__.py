"""The steps after the data."""
