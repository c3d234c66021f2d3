"""Removing the differences between sites."""
