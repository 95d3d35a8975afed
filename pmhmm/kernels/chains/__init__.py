"""The structures of transition matrices. Only their predict step and its gradient differ."""
