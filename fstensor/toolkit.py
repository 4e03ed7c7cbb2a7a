"""The parts from which a model of the fast form is built. docs/models.md says what each is for."""

from fstensor._jit import ZERO, Array, compiled, leaf, numpy_fallback, reduction
from fstensor._jit.interpreting import spend
from fstensor._jit.progress import progress_bar
from fstensor.data import Prepared, as_frame
from fstensor.data.common.times import as_times, local_dates
from fstensor.data.formula.expressions import parse_arithmetic
from fstensor.errors import choice, listed, warn, whole_number
from fstensor.forward import bands, boundary, forward, likelihood, plain, record, replay, selection
from fstensor.forward.driver import SearchDriver, Subset, each_subset
from fstensor.forward.null import Errors, NormalNull, Null
from fstensor.forward.power_scale import PowerScale
from fstensor.forward.problem import Groups, Problem
from fstensor.forward.profile import maximise_profile
from fstensor.forward.record import Searches
from fstensor.forward.refits import EXACT_UNITS, are_refits
from fstensor.forward.starts import boxplot, elemental
from fstensor.forward.starts.robust import Criterion, RobustStart, coverage
from fstensor.forward.starts.start import Start, rows_first
from fstensor.forward.streams import CANDIDATES, RANDOM_START
from fstensor.linalg import factor, shear
from fstensor.linalg.design import Design
from fstensor.plugin.block import GroupScatter, Scatter, StepFit
from fstensor.plugin.fitted import Fitted, Prediction, Review, Rows, Standing, WorkingResiduals
from fstensor.plugin.model import Figures, Request, with_options
from fstensor.transforms.power import Scale, power_terms, typical_size
from fstensor.transforms.transform import Transform

__all__ = [
    "CANDIDATES",
    "EXACT_UNITS",
    "RANDOM_START",
    "ZERO",
    "Array",
    "Criterion",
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
    "RobustStart",
    "Rows",
    "Scale",
    "Scatter",
    "SearchDriver",
    "Searches",
    "Standing",
    "Start",
    "StepFit",
    "Subset",
    "Transform",
    "WorkingResiduals",
    "are_refits",
    "as_frame",
    "as_times",
    "bands",
    "boundary",
    "boxplot",
    "choice",
    "compiled",
    "coverage",
    "each_subset",
    "elemental",
    "factor",
    "forward",
    "leaf",
    "likelihood",
    "listed",
    "local_dates",
    "maximise_profile",
    "numpy_fallback",
    "parse_arithmetic",
    "plain",
    "power_terms",
    "progress_bar",
    "record",
    "reduction",
    "replay",
    "rows_first",
    "selection",
    "shear",
    "spend",
    "twin",
    "typical_size",
    "warn",
    "whole_number",
    "with_options",
]


# Released names of what is now called otherwise.
twin = numpy_fallback
vars(bands).update(Desk=bands.Workspace, new_desk=bands.new_workspace)
vars(factor).update(set_ruler=factor.set_whitening)
vars(selection).update(measure_at_once=selection.measure_in_numpy)
