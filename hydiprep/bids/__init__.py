"""Finding scans in a BIDS dataset, and naming and writing its derivatives."""

from hydiprep.bids.layout import open_results

__all__ = ["open_results"]
