"""Decoding, forecasting and checking, written once for every family."""
