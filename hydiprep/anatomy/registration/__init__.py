"""Registration to a template, and resampling into its space."""
