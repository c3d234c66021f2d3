"""Quality checks: of the raw data before the analysis, and of the results after it."""
