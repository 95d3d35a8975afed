"""The interface between families and results. Its defaults suit a chain of discrete states."""
