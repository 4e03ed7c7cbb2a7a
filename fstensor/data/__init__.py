"""User tables, files and formulas to checked arrays.

A search goes from `readers/` or `frames` (a DataFrame), through `model_frame` (the columns in use) and
`formula/` (the matrices), to `prepared`. For prediction, `new_rows` builds the same matrices from other rows.
"""

from fstensor.data.bundled import EXAMPLES, load_example
from fstensor.data.common.labels import match_name
from fstensor.data.formula.specification import recipe_from_released
from fstensor.data.frames import as_frame, is_bare_array
from fstensor.data.new_rows import NewRows, apply_recipe, new_responses, read_new, recipe_columns
from fstensor.data.prepared import Prepared, prepare
from fstensor.data.readers import read_table

__all__ = [
    "EXAMPLES",
    "NewRows",
    "Prepared",
    "apply_recipe",
    "as_frame",
    "is_bare_array",
    "load_example",
    "match_name",
    "new_responses",
    "prepare",
    "read_new",
    "read_table",
    "recipe_columns",
    "recipe_from_released",
]
