"""The noise of a series: its kind, its level and its removal."""
