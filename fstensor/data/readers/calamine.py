"""Loading a sheet with python-calamine, which from version 0.12 must be told whether to read merged cells."""

from typing import Any

# The (row, column) of the first cell and of the last, from 0.
CellRange = tuple[tuple[int, int], tuple[int, int]]


def load_sheet(workbook: Any, name: str) -> Any:
    if _asks_about_merged_cells():
        return workbook.get_sheet_by_name(name, load_merged_cells=False)
    return workbook.get_sheet_by_name(name)


def load_with_merged_cells(workbook: Any, name: str) -> tuple[Any, list[CellRange]]:
    """The sheet and its merged ranges. Those of an OpenDocument sheet cannot be read."""
    import python_calamine

    if not _asks_about_merged_cells():
        sheet = workbook.get_sheet_by_name(name)
        return sheet, sheet.merged_cell_ranges or []
    try:
        sheet = workbook.get_sheet_by_name(name, load_merged_cells=True)
    except python_calamine.MergedCellsNotSupported:
        return load_sheet(workbook, name), []
    return sheet, sheet.merged_cell_ranges


def _asks_about_merged_cells() -> bool:
    import python_calamine

    return hasattr(python_calamine, "MergedCellsNotSupported")
