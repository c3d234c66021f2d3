"""The groups of the nine regions."""

WHITE = ("CCg", "CCs", "PLIC", "WMpf", "WMocc", "CS")
