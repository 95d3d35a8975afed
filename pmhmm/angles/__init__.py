"""Directions: distributions on the circle, and the steps and turns of a track."""
