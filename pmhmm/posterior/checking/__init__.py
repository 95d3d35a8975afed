"""Model checking and comparison."""
