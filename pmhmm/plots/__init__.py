"""Pictures of results. Each takes `ax=` and returns the axes it drew on."""
