"""User tables, files and formulas to checked arrays."""

from fstensor.data.bundled import EXAMPLES, load_example
from fstensor.data.frames import as_frame
from fstensor.data.names import match_name
from fstensor.data.prepared import Prepared, prepare
from fstensor.data.readers import read_table
from fstensor.data.recipes.apply import NewRows, apply_recipe, recipe_columns
from fstensor.data.recipes.released import recipe_from_released
from fstensor.data.unseen import new_responses

__all__ = [
    "EXAMPLES",
    "NewRows",
    "Prepared",
    "apply_recipe",
    "as_frame",
    "load_example",
    "match_name",
    "new_responses",
    "prepare",
    "read_table",
    "recipe_columns",
    "recipe_from_released",
]
