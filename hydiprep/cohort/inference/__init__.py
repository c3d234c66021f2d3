"""Hypotheses, and their tests in each region."""
