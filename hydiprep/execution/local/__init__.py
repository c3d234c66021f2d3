"""Running scans on this machine: the supervisor and its workers."""
