"""Matching states across draws, and giving them one order."""
