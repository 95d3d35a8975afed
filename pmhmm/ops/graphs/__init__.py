"""Helpers for building PyTensor graphs, which call no kernel."""
