"""Results for count models that have no hidden state."""
