"""Measures of the displacement distribution, and of the decay of the shells' means."""
