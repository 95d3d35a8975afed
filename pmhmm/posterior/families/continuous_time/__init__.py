"""Results for a chain in continuous time."""
