"""Small files of our own making, and short ways to read them."""

import json
import shutil
import warnings
from pathlib import Path

import pytest

import gasjax

FILES = Path(__file__).parent / "files"
CORE, EXTENDED, GASLIB = FILES / "core-v1.json", FILES / "extended-v1.json", FILES / "gaslib"

quiet = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def document(path):
    stored = json.loads(path.read_text(encoding="utf-8"))
    return {key: value for key, value in stored.items() if key not in ("format", "version")}


def with_notices(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, "\n".join(str(item.message) for item in caught if item.category is gasjax.Notice)


def refusal(*sources, **options):
    with pytest.raises(gasjax.InputError) as caught:
        gasjax.load(*sources, **options)
    return str(caught.value)


def edited(source, target, *replacements):
    """A copy of a file with each (old, new) replaced once."""
    text = source.read_text(encoding="utf-8")
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    target.write_text(text, encoding="utf-8")
    return target


def gaslib_with(folder, name, *replacements):
    shutil.copytree(GASLIB, folder, dirs_exist_ok=True)
    edited(GASLIB / name, folder / name, *replacements)
    return folder


def pandapipes_text(**tables):
    """A saved pandapipes net, from rows by index."""

    def wrapped(kind, content):
        return {"_module": "no.such.module", "_class": kind, "_object": json.dumps(content)}

    def frame(rows):
        columns = list(next(iter(rows.values())))
        data = [[row[column] for column in columns] for row in rows.values()]
        return wrapped("DataFrame", {"columns": columns, "index": list(rows), "data": data})

    properties = {
        "density": wrapped("FluidPropertyInterExtra", {"x": [283.15, 293.15], "y": [0.78, 0.76]}),
        "viscosity": wrapped("FluidPropertyConstant", {"value": 1.2e-5}),
        "compressibility": wrapped("FluidPropertyLinear", {"slope": -0.002, "offset": 1.0}),
    }
    junction = {"tfluid_k": 283.15, "in_service": True}
    pipe = {"length_km": 2.0, "diameter_m": 0.2, "k_mm": 0.1, "loss_coefficient": 0.0, "in_service": True}
    tables = {
        "junction": {3: junction | {"height_m": 0.0}, 8: junction | {"height_m": 500.0}},
        "pipe": {0: {"from_junction": 3, "to_junction": 8, **pipe}},
        "ext_grid": {0: {"junction": 8, "p_bar": 16.0, "t_k": 283.15, "type": "pt", "in_service": True}},
        "sink": {0: {"junction": 3, "mdot_kg_per_s": 0.5, "scaling": 3.0, "in_service": True}},
    } | tables
    fluid = wrapped("Fluid", {"name": "test gas", "fluid_type": "gas", "all_properties": properties})
    content = {"fluid": fluid, **{name: frame(rows) for name, rows in tables.items()}}
    return json.dumps({"_module": "no.such.module", "_class": "pandapipesNet", "_object": content})
