"""Models for counts in which the last values, and no hidden regime, drive the next."""
