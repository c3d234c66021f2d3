"""Simulated scans with known truth. Nothing here shares arithmetic with the fits."""

from hydiprep.simulate.individual import HeadShape, Lesion
from hydiprep.simulate.receiver import Receiver
from hydiprep.simulate.scanner import Phantom, scan
from hydiprep.simulate.truth import true_maps

__all__ = ["HeadShape", "Lesion", "Phantom", "Receiver", "scan", "true_maps"]
