"""What each state emits: any PyMC distribution, several channels, point masses and lags."""
