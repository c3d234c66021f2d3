"""Who is in a cohort, and its tables of measures, quality and protocols."""
