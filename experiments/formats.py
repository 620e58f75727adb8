"""The readers: agreement with pandapipes on its own networks, and cost as a file grows."""

import multiprocessing
import re
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import gasjax
from experiments.record import parser, print_table
from tests.data import SHARED
from tests.io.samples import pandapipes_text

_FORMATS = {
    "GasLib": "gaslib",
    "gasjax JSON": "net.json",
    "CSV tables": "tables",
    "workbook": "net.xlsx",
    "matgas": "net.m",
    "pandapipes, pipes only": "pandapipes.json",
}
_REPEATED = re.compile(r"(<(?:\w+:)?(nodes|connections|scenario)\b[^>]*>)(.*)(</(?:\w+:)?\2>)", re.S)


def _agreement() -> Iterator[tuple[object, ...]]:
    import pandapipes

    root = Path(pandapipes.__file__).parent
    shipped = root / "networks" / "network_files"
    paths = [*sorted(shipped.glob("stanet*/gas_cases/*/*.json")), *shipped.glob("gas_net*.json")]
    for path in paths + sorted(root.glob("test/api/old_versions/*.json")):
        try:
            ours = gasjax.simulate(gasjax.load(path)).nodes.pressure_bar
        except gasjax.InputError as error:
            yield path.stem, "", "refused: " + "; ".join(error.problems[:3])
            continue
        net = pandapipes.from_json(str(path))
        pandapipes.pipeflow(net, use_numba=False, max_iter_hyd=100)
        ambient = 1.01325 * (1 - 0.0065 * net.junction.height_m / 288.15) ** 5.255
        theirs = (net.res_junction.p_bar + ambient).dropna().rename(str)
        yield path.stem, len(theirs), f"{(ours[theirs.index] - theirs).abs().max() / np.ptp(theirs):.4%}"


def _write_copies(folder: Path, copies: int) -> None:
    """GasLib-4197 so many times side by side, in every format."""

    def repeat(match: re.Match[str]) -> str:
        names = r'\b(id|from|to)="'
        body = (re.sub(names, rf'\1="c{copy}_', match[3]) for copy in range(copies))
        return match[1] + "".join(body) + match[4]

    (folder / "gaslib").mkdir(parents=True)
    for ending in ("net", "scn"):
        text = min((SHARED / "data/gaslib/GasLib-4197").rglob(f"*.{ending}")).read_text(encoding="utf-8")
        text = re.sub(r"<ambientTemperature.*", "", text)
        (folder / "gaslib" / f"copies.{ending}").write_text(_REPEATED.sub(repeat, text), encoding="utf-8")
    net = gasjax.load(folder / "gaslib")
    for name in ("net.json", "tables", "net.xlsx", "net.m"):
        gasjax.save(net, folder / name)
    junction, pipe = {"tfluid_k": 283.15, "height_m": 0.0}, {"length_km": 1, "diameter_m": 0.5, "k_mm": 0.1}
    count = len(net.node_ids)
    pipes = {i: pipe | {"from_junction": i // 2, "to_junction": i} for i in range(1, count)}
    text = pandapipes_text(junction=dict.fromkeys(range(count), junction), pipe=pipes)
    (folder / "pandapipes.json").write_text(text)


def _cost(path: Path) -> tuple[float, float]:
    """Processor seconds and added megabytes, in a process that has imported all that it needs."""
    import openpyxl  # noqa: F401
    import scipy.sparse.csgraph  # noqa: F401

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gasjax.Notice)
    gasjax.load("example:ring")
    before, began = _peak_mb(), time.process_time()
    gasjax.load(path)
    return time.process_time() - began, _peak_mb() - before


def _peak_mb() -> float:
    """Linux's own count, because that of `getrusage` starts at the parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _growth(sizes: list[int]) -> Iterator[tuple[object, ...]]:
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(copies)) for copies in sizes]
        for folder, copies in zip(folders, sizes, strict=True):
            _write_copies(folder, copies)
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            for title, name in _FORMATS.items():
                costs = [pool.apply(_cost, (folder / name,)) for folder in folders]
                yield title, *(f"{seconds:.2f} s, {megabytes:.0f} MB" for seconds, megabytes in costs)


def main() -> None:
    options = parser(__doc__, keeps=False)
    options.add_argument("part", choices=("pandapipes", "growth"))
    options.add_argument("--copies", type=int, nargs="+", default=[1, 10], help="of GasLib-4197")
    args = options.parse_args()
    if args.part == "growth":
        print_table(("format", *(f"{copies} ×" for copies in args.copies)), _growth(args.copies))
    else:
        print_table(("file", "junctions", "largest difference, over the range"), _agreement())


if __name__ == "__main__":
    main()
