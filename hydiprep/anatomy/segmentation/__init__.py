"""Grey matter, white matter and CSF."""
