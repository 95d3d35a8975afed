"""Finds a pmhmm variable in a model, and evaluates its parts at each draw of a result."""
