"""Log densities of many channels at once, which never store a term for each channel and state."""
