"""Streamlines, and the connections that they make."""
