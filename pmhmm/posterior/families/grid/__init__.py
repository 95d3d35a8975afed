"""Results for a continuous state on a grid."""
