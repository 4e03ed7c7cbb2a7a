"""The parts from which a model of the fast form is built. docs/models.md says what each is for."""

from fstensor.data import Prepared
from fstensor.engine.compiling import ZERO, Array, compiled, leaf, reduction, twin
from fstensor.engine.linear import factor, likelihood, replay, shear
from fstensor.engine.linear.design import Design
from fstensor.engine.linear.replay import Searches
from fstensor.engine.null import Errors, NormalNull, Null
from fstensor.engine.power_scale import PowerScale
from fstensor.engine.problem import Groups, Problem
from fstensor.engine.starting import boxplot, elemental
from fstensor.engine.starting.starts import CANDIDATES, RANDOM_START, Start
from fstensor.engine.stepping import bands, boundary, forward, plain, record, selection
from fstensor.engine.transform import Scale, power_terms, typical_size
from fstensor.errors import choice, listed, warn, whole_number
from fstensor.plugin.block import GroupScatter, Scatter, StepFit
from fstensor.plugin.fitted import Fitted, Prediction, Review, Rows, Standing
from fstensor.plugin.model import Figures, Request, with_options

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
