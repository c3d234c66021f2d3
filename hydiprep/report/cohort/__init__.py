"""The pages, figures and methods text of a whole cohort."""
