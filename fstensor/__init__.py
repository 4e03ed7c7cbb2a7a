"""The forward search as a labelled tensor. Start with `search`; the rest hangs off `ds.fs`."""

import gc as _gc

# The libraries make a million lasting objects as they load; collecting meanwhile costs a third of the time.
_collecting = _gc.isenabled()
_gc.disable()
try:
    from fstensor import accessor as _accessor  # noqa: F401  (importing it registers ds.fs)
    from fstensor._jit import kernel
    from fstensor._version import __version__
    from fstensor.answer.advice import Advice
    from fstensor.answer.fit.fit import Fit
    from fstensor.answer.recommendation import Recommendation
    from fstensor.answer.selection.result import Selection
    from fstensor.archive.open import open_archive
    from fstensor.checks import check_model
    from fstensor.data import load_example, read_table
    from fstensor.dataset.comparison import compare
    from fstensor.dataset.hypotheses import around
    from fstensor.dataset.search import search
    from fstensor.errors import ArchiveError, FstensorWarning, InputError
    from fstensor.inference.boxplot import BivariateBoxplot, bivariate_boxplot
    from fstensor.inference.clustering.clusters import Clusters
    from fstensor.inference.studies.archives import open_archives
    from fstensor.inference.studies.concat import concat
    from fstensor.inference.studies.sweep import sweep
    from fstensor.plugin.block import Block
    from fstensor.plugin.contract import Output, Setup, monitor
    from fstensor.plugin.model import Model
    from fstensor.plugin.models import list_models, model
    from fstensor.plugin.registry import list_monitors
    from fstensor.plugin.step import Step
    from fstensor.screening import Screening, open_screening, screen
    from fstensor.transforms.power import Sides
finally:
    if _collecting:
        _gc.enable()

__all__ = [
    "Advice",
    "ArchiveError",
    "BivariateBoxplot",
    "Block",
    "Clusters",
    "Fit",
    "FstensorWarning",
    "InputError",
    "Model",
    "Output",
    "Recommendation",
    "Screening",
    "Selection",
    "Setup",
    "Sides",
    "Step",
    "__version__",
    "around",
    "bivariate_boxplot",
    "check_model",
    "compare",
    "concat",
    "kernel",
    "list_models",
    "list_monitors",
    "load_example",
    "model",
    "monitor",
    "open_archive",
    "open_archives",
    "open_screening",
    "read_table",
    "screen",
    "search",
    "sweep",
]
