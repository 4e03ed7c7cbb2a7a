"""The parts from which a model of the fast form is built. docs/models.md says what each is for."""

from fstensor._jit import ZERO, Array, compiled, leaf, reduction, twin
from fstensor.data import Prepared
from fstensor.errors import choice, listed, warn, whole_number
from fstensor.forward import bands, boundary, forward, likelihood, plain, record, replay, selection
from fstensor.forward.null import Errors, NormalNull, Null
from fstensor.forward.power_scale import PowerScale
from fstensor.forward.problem import Groups, Problem
from fstensor.forward.replay import Searches
from fstensor.forward.starts import boxplot, elemental
from fstensor.forward.starts.start import CANDIDATES, RANDOM_START, Start
from fstensor.linalg import factor, shear
from fstensor.linalg.design import Design
from fstensor.plugin.block import GroupScatter, Scatter, StepFit
from fstensor.plugin.fitted import Fitted, Prediction, Review, Rows, Standing
from fstensor.plugin.model import Figures, Request, with_options
from fstensor.transforms.power import Scale, power_terms, typical_size

__all__ = [
    "CANDIDATES",
    "RANDOM_START",
    "ZERO",
    "Array",
    "Design",
    "Errors",
    "Figures",
    "Fitted",
    "GroupScatter",
    "Groups",
    "NormalNull",
    "Null",
    "PowerScale",
    "Prediction",
    "Prepared",
    "Problem",
    "Request",
    "Review",
    "Rows",
    "Scale",
    "Scatter",
    "Searches",
    "Standing",
    "Start",
    "StepFit",
    "bands",
    "boundary",
    "boxplot",
    "choice",
    "compiled",
    "elemental",
    "factor",
    "forward",
    "leaf",
    "likelihood",
    "listed",
    "plain",
    "power_terms",
    "record",
    "reduction",
    "replay",
    "selection",
    "shear",
    "twin",
    "typical_size",
    "warn",
    "whole_number",
    "with_options",
]
