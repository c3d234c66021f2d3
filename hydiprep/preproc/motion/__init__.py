"""Head motion, eddy currents and slices that lost signal."""
