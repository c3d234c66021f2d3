"""Running scans through a batch system."""
