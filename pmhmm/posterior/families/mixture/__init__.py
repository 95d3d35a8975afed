"""A `pm.Mixture` of pmhmm variables, in which each series belongs to one component."""
