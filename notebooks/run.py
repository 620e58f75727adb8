"""Run each notebook in a fresh kernel, and fail if one fails. `--keep notebooks` renews their outputs."""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="save the executed notebooks there")
    args = parser.parse_args()
    # The kernel has to be the Python that runs this, whichever comes first on the path.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    paths = args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    # Compiling uses one core, and the later notebooks compile most, so they start first.
    with ProcessPoolExecutor(2) as pool:
        passed = list(pool.map(partial(run, keep=args.keep), reversed(paths)))
    return 0 if all(passed) else 1


def run(path, keep):
    notebook, started, outcome = nbformat.read(path, as_version=4), time.monotonic(), "ok"
    with tempfile.TemporaryDirectory() as folder:
        try:
            # Sockets in a private folder, because other users of the machine could reach a TCP port.
            sockets = {"transport": "ipc", "ip": os.path.join(folder, "kernel")} if os.name == "posix" else {}
            place = {"metadata": {"path": folder}}
            NotebookClient(
                notebook,
                timeout=600,
                record_timing=False,
                resources=place,
                config=Config(KernelManager=sockets),
            ).execute()
        except CellExecutionError as error:
            print(error, file=sys.stderr)
            outcome = "failed"
    print(f"{path.name}: {outcome}, {time.monotonic() - started:.0f} s", flush=True)
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, keep / path.name)
    return outcome == "ok"


if __name__ == "__main__":
    sys.exit(main())
