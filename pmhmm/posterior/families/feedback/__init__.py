"""Results for chains whose next move depends on the last observation."""
