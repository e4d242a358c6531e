"""Run the notebooks and store their outputs; with --quick, run them small and store nothing."""

import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

LARGEST = 1_000_000  # bytes


def run(path: Path, quick: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=1200, record_timing=False, extra_arguments=["--log-level=ERROR"]
    ).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            # A stray warning is a doubt that the text does not discuss, and it names local paths.
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} printed a warning:\n{output.text}")
    text = nbformat.writes(notebook) + "\n"
    if len(text.encode()) > LARGEST:
        sys.exit(f"{path.name} is larger than {LARGEST} bytes. Draw fewer points.")
    if not quick:
        path.write_text(text, encoding="utf-8")


quick = "--quick" in sys.argv
os.environ["DIFFUSIONBC_QUICK"] = "1" if quick else ""
named = [Path(argument) for argument in sys.argv[1:] if argument != "--quick"]
for path in named or sorted(Path(__file__).parent.glob("*.ipynb")):
    begin = time.perf_counter()
    run(path, quick)
    print(f"{path.name}: {time.perf_counter() - begin:.0f} s", flush=True)
