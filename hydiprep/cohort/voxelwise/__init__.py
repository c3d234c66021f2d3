"""Permutation tests along the white-matter skeleton."""
