"""Run the notebooks, and fail if their stored outputs are stale. `--write` stores new ones."""

import argparse
import math
import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
NUMBER = r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def executed(path):
    notebook = nbformat.read(path, 4)
    client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
    client.execute(
        cwd=FOLDER, env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    )
    notebook.metadata.language_info = {"name": "python"}
    for cell in code_cells(notebook):
        # Progress bars and warnings hold times and local paths.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def tokens(cell):
    """The words and numbers of a cell's output, and its kinds. Pictures count by their size."""
    parts = []
    for output in cell.outputs:
        data = output.get("data", {})
        parts += [*sorted(data), output.get("text", ""), data.get("text/plain", "")]
    return re.findall(rf"{NUMBER}|[^\W\d]+", " ".join(parts))


def agree(stored, fresh):
    """Up to the last printed digit, which can differ between machines."""
    if not (re.fullmatch(NUMBER, stored) and re.fullmatch(NUMBER, fresh)):
        return stored == fresh
    decimals = len(stored.partition("e")[0].partition(".")[2])
    slack = 1.5 * 10.0**-decimals if decimals and "e" not in stored else 1e-9
    return math.isclose(float(stored), float(fresh), rel_tol=1e-4, abs_tol=slack)


def stale_cells(path):
    pairs = zip(code_cells(nbformat.read(path, 4)), code_cells(executed(path)), strict=True)
    for stored, fresh in pairs:
        old, new = tokens(stored), tokens(fresh)
        if len(old) != len(new) or not all(map(agree, old, new)):
            yield stored.source.splitlines()[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    if arguments.write:
        for path in arguments.paths:
            nbformat.write(executed(path), path)
        return
    stale = [f"{path.name}: {line}" for path in arguments.paths for line in stale_cells(path)]
    if stale:
        sys.exit("\n".join(["Stale outputs. Run python .ci/notebooks.py --write", *stale]))


if __name__ == "__main__":
    main()
