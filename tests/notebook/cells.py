"""The tutorial's page as a notebook. After editing the page, run `python -m tests.notebook.cells`."""

import json
import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
NOTEBOOK = PAGE.with_suffix(".ipynb")


def notebook_of(page):
    cells = []
    for number, text in enumerate(re.split(r"^```(?:python)?\n", page, flags=re.MULTILINE)):
        code = {"cell_type": "code", "execution_count": None, "outputs": []}
        if source := text.strip().splitlines(keepends=True):
            kind = code if number % 2 else {"cell_type": "markdown"}
            cells.append({**kind, "id": f"cell-{number}", "metadata": {}, "source": source})
    kernel = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    content = json.dumps(notebook_of(PAGE.read_text(encoding="utf-8")), indent=1, ensure_ascii=False)
    NOTEBOOK.write_text(content + "\n", encoding="utf-8")
