"""Orientation distribution functions and their peaks."""
