"""User tables, files and formulas to checked arrays."""

from fstensor.data.bundled import EXAMPLES, load_example
from fstensor.data.files import read_table
from fstensor.data.prepared import Prepared, prepare
from fstensor.data.unseen import new_responses

__all__ = ["EXAMPLES", "Prepared", "load_example", "new_responses", "prepare", "read_table"]
