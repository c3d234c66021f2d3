"""Phantoms, cohorts and stand-ins that several test files share."""
