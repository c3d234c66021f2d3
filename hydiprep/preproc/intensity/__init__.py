"""The brightness of volumes and runs, and the gain of the receive coil."""
