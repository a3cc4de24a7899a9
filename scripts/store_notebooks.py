"""Execute the notebooks and save them with their outputs, so that they can be read on the web.

    python scripts/store_notebooks.py [NOTEBOOK ...]

Each notebook runs in a temporary folder and is then overwritten. Standard error, checkpoint paths
and the "seconds:" lines of training runs are removed from the outputs.
"""

import argparse
import os
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def store(path: Path) -> None:
    """Execute a notebook and overwrite it with its outputs, without logs or checkpoint paths."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        options = {"record_timing": False, "coalesce_streams": True, "timeout": 900}
        client = NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options)
        client.execute(
            env={**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        )
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "text" in output:
                output.text = re.sub(r"(?m)^(Checkpoint|seconds): .*\n", "", output.text)
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", type=Path, nargs="*")
    for path in parser.parse_args().notebooks or sorted(NOTEBOOKS.glob("*.ipynb")):
        store(path)


if __name__ == "__main__":
    main()
