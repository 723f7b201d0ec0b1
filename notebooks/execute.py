"""Run the notebooks: ``python notebooks/execute.py [--full] [NOTEBOOK ...]``.

By default they run at a reduced size, and no file changes. What a notebook writes to stderr
(progress bars, and warnings with local paths) is shown here and never stored.
"""

from __future__ import annotations

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

CELL_SECONDS = 600


def execute(path: Path, full: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
    )
    client.execute(cwd=path.parent, env={**os.environ, "PAULITRUNC_QUICK": "0" if full else "1"})
    for cell in notebook.cells:
        for output in [each for each in cell.get("outputs", []) if each.get("name") == "stderr"]:
            print(output.text, end="", file=sys.stderr)
            cell.outputs.remove(output)
    if full:
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    parser.add_argument("--full", action="store_true", help="run at full size and store outputs")
    args = parser.parse_args()
    for path in args.notebooks:
        if not path.is_file():
            parser.error(f"There is no notebook {path}.")
    failed = False
    for path in args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.perf_counter()
        try:
            execute(path, args.full)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr)
            failed = True
        else:
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
