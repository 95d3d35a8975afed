"""Evaluates each draw by NumPy until generating code would pay, and by compiled code from then."""
