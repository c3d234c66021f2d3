"""Nipype interfaces: each loads its inputs, calls one function and saves the result.

An interface's ``help()`` lists its inputs and outputs. Every result is a named output.
"""

from hydiprep.interfaces.coregistration import Coregister
from hydiprep.interfaces.corrections import EstimateMotion, RemoveRinging, Resample
from hydiprep.interfaces.derivatives import WriteDerivatives
from hydiprep.interfaces.fieldmaps import EstimateField
from hydiprep.interfaces.labels import ImportLabels
from hydiprep.interfaces.merge import MergeRuns
from hydiprep.interfaces.models import (
    CSD,
    DKI,
    DSI,
    GQI,
    MDTI,
    NODDI,
    QUAQ,
    BiExp,
    Decon,
    ModelInterface,
    QBall,
    QSpace,
    Shells,
    Tensor,
    model_interface,
)
from hydiprep.interfaces.noise import Denoise, EstimateNoise
from hydiprep.interfaces.phase import RemovePhase
from hydiprep.interfaces.preprocessed import BrainMask, CheckGradients, FinishPreprocessing
from hydiprep.interfaces.review import Review
from hydiprep.interfaces.segmentation import ClassifyTissues, CollectFAST, PreparePo, SegmentTissues
from hydiprep.interfaces.spaces import ToAnatomy, ToTemplate
from hydiprep.interfaces.tables import CompareShells, ScalarStats
from hydiprep.interfaces.templates import PlaceRegions, Register
from hydiprep.interfaces.tractography import Connectivity, Track

__all__ = [
    "CSD",
    "DKI",
    "DSI",
    "GQI",
    "MDTI",
    "NODDI",
    "QUAQ",
    "BiExp",
    "BrainMask",
    "CheckGradients",
    "ClassifyTissues",
    "CollectFAST",
    "CompareShells",
    "Connectivity",
    "Coregister",
    "Decon",
    "Denoise",
    "EstimateField",
    "EstimateMotion",
    "EstimateNoise",
    "FinishPreprocessing",
    "ImportLabels",
    "MergeRuns",
    "ModelInterface",
    "PlaceRegions",
    "PreparePo",
    "QBall",
    "QSpace",
    "Register",
    "RemovePhase",
    "RemoveRinging",
    "Resample",
    "Review",
    "ScalarStats",
    "SegmentTissues",
    "Shells",
    "Tensor",
    "ToAnatomy",
    "ToTemplate",
    "Track",
    "WriteDerivatives",
    "model_interface",
]
