"""`load`: tell the format from the content, and choose among the files of a folder or zip."""

import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gasjax._errors import InputError, name_some, notify
from gasjax._io import json_text, native
from gasjax._io.draft import Draft, Place
from gasjax._io.examples import EXAMPLES, example
from gasjax._io.gaslib import naming
from gasjax._io.gaslib import network as gaslib
from gasjax._io.geojson import reading as geojson
from gasjax._io.matgas import reading as matgas
from gasjax._io.pandapipes import contents
from gasjax._io.pandapipes import reading as pandapipes
from gasjax._io.recognition import kind_of
from gasjax._io.sources import PathLike, Source, expand
from gasjax._io.tables import network as table_network
from gasjax._io.tables.glossary import Glossary
from gasjax._io.tables.sheets import LOAD_SHEETS, SHEETS, names_of, own_name, sheet_named
from gasjax._network.network import Network
from gasjax._network.values import require_x64, shown

_EXAMPLE = "example:"
_KNOWN = "gasjax JSON, GeoJSON, GasLib, matgas, pandapipes JSON, an xlsx workbook or a folder of CSV tables"


def load(
    *sources: PathLike | Any,
    compressibility: float | str | None = None,
    friction: str | None = None,
    nomination: PathLike | None = None,
    islands: str | None = None,
    mixing: bool = False,
    columns: Mapping[str, str | None] | None = None,
) -> Network:
    """Read one network from files, a folder or a zip, or take it from a live pandapipes net.

    "example:NAME" stands for `example(NAME)`.
    The format is told from the content. `compressibility` (a number, "papay", "aga" or "cnga") and
    `friction` replace the file's. So does `islands`: "drop" solves the rest where a part is cut off,
    and "fail" does not. `nomination` picks one of several GasLib .scn files by its name, and
    `mixing` keeps the gases of GasLib's entries apart, where the default is their mixture.

    `columns` says what a header of a table means, where it has no unit or is not known:
    `{"length": "length_km", "alias": None}`. None skips the column, and "SHEET:HEADER" is for one sheet.
    """
    require_x64()
    if not isinstance(mixing, bool | np.bool_):
        raise InputError(f"mixing must be True or False, not {shown(mixing)}")
    if len(sources) == 1 and isinstance(sources[0], list | tuple):
        sources = tuple(sources[0])
    glossary = Glossary(columns)
    draft = _draft(sources, nomination, bool(mixing), glossary)
    for fault in glossary.unused():
        draft.problems.add(Place(draft.source), fault)
    if islands is None and draft.islands_notice:
        notify(draft.islands_notice)
    net = draft.build(compressibility, friction)
    if mixing and draft.origin is None and not net._topology.mixes_gases:
        notify("mixing has no effect: this network has one gas. Give an entry its own with the node key gas")
    return net if islands is None else net.replace(islands=islands)


def _draft(sources: tuple[Any, ...], nomination: PathLike | None, mixing: bool, glossary: Glossary) -> Draft:
    if len(sources) == 1 and contents.is_live_net(sources[0]):
        return pandapipes.read(contents.of_live_net(sources[0]), "pandapipes net")
    if not sources or not all(isinstance(source, str | os.PathLike) for source in sources):
        raise InputError(f"load takes paths or one pandapipes net, not {shown(sources)}")
    if len(sources) == 1 and nomination is None and str(sources[0]).startswith(_EXAMPLE):
        return Draft(str(sources[0]), example(str(sources[0]).removeprefix(_EXAMPLE)).to_tables())
    if sources[0] in EXAMPLES and not os.path.exists(sources[0]):
        raise InputError(
            f"there is no such file or folder; did you mean example:{sources[0]}?", str(sources[0])
        )
    return _read(sources, nomination, mixing, glossary)


def _read(
    paths: tuple[PathLike, ...], nomination: PathLike | None, mixing: bool, glossary: Glossary
) -> Draft:
    name = ", ".join(os.fspath(path) for path in paths)
    files: dict[str, list[Source]] = defaultdict(list)
    for source in {os.path.abspath(s.name): s for path in paths for s in expand(path)}.values():
        if not source.size and not source.depth:
            raise InputError("it is empty", source.name)
        files[kind_of(source)].append(source)
    tables = [source for source in files["other"] if source.name.lower().endswith((".csv", ".tsv", ".txt"))]
    stems = names_of([source.stem for source in _shallowest(tables)], glossary)
    tables = (
        _shallowest(tables) if any(own_name(stem) or sheet_named(stem) == "nodes" for stem in stems) else []
    )
    # Tables may have the GasLib files that they were made from in a folder below them.
    if "net" in files and not (tables and tables[0].depth < _shallowest(files["net"])[0].depth):
        chosen = _gaslib_files(files, nomination)
        draft = gaslib.read(chosen, mixing)
        draft.files = ", ".join([draft.source, *(chosen[kind].base_name for kind in chosen if kind != "net")])
        return draft
    if nomination is not None:
        raise InputError("a nomination can be chosen only for a GasLib network", name)
    whole = [(kind, source) for kind in ("json", "matgas", "workbook") for source in files[kind]]
    if tables and not any(source.depth == 0 for _, source in whole):
        caveats = _tables_not_given(tables)
        draft = table_network.read_files(tables, name, glossary)
        draft.caveats += caveats
        return draft
    if len(whole) > 1 or (whole and len(paths) > 1):
        named = name_some(source.name for found in files.values() for source in found)
        raise InputError(f"give one network; only GasLib files and CSV tables come as several: {named}")
    if whole:
        return _read_whole(*whole[0], glossary)
    raise InputError(_why_unknown(files), name)


def _tables_not_given(tables: list[Source]) -> list[str]:
    """The notice comes before the reading, because it may explain an error there."""
    beside = sorted(Path(tables[0].name).parent.glob("*.csv")) if tables[0].depth == 0 else []
    names = names_of([source.stem for source in tables] + [path.stem for path in beside], Glossary())
    absent = {*SHEETS, *LOAD_SHEETS, "analysis"} - set(map(sheet_named, names[: len(tables)]))
    named = zip(beside, names[len(tables) :], strict=True)
    if not (others := [path.name for path, name in named if sheet_named(name) in absent]):
        return []
    text = f"not read, though beside {tables[0].name}: {name_some(others)}; give their folder to read all"
    notify(text)
    return [text]


def _read_whole(kind: str, source: Source, glossary: Glossary) -> Draft:
    if kind == "workbook":
        return table_network.read_workbook(source, glossary)
    text = source.text()
    if kind == "matgas":
        return matgas.read(text, source.name)
    document = json_text.parse(text, source.name)
    matgas.refuse_json(document, source.name)
    if contents.is_saved_net(document):
        return pandapipes.read(contents.of_saved_net(document, source.name), source.name)
    if geojson.is_geojson(document):
        return geojson.read(document, source.name, glossary)
    return native.read(document, text, source.name)


def _why_unknown(files: dict[str, list[Source]]) -> str:
    sources = [source for found in files.values() for source in found]
    if any(files[kind] for kind in gaslib.ROOTS.values()):
        return "GasLib's .net file is missing; give it too"
    if not sources:
        return "it holds no files"
    if any(source.name.lower().endswith((".xls", ".ods")) for source in sources):
        return "of the spreadsheet formats only xlsx is read; save it as that"
    if len(sources) == 1 and sources[0].name.lower().endswith(".json"):
        return "it is not a network file, which is JSON that begins with { and has nothing before it"
    if all(source.name.lower().endswith(".csv") for source in sources) and len(sources) > 1:
        found = name_some(source.base_name for source in sources)
        return f'there is no one table of nodes among {found}: name it with columns={{"FILE:*": "nodes"}}'
    return f"it is not a network in a format that gasjax reads: {_KNOWN}"


def _gaslib_files(files: dict[str, list[Source]], nomination: PathLike | None) -> dict[str, Source]:
    kinds = gaslib.ROOTS.values()
    for kind, found in files.items():
        for source in found:
            if source.depth == 0 and kind not in kinds:
                if kind == "other" and source.name.lower().endswith((".txt", ".md", ".pdf")):
                    continue
                raise InputError("it is not a GasLib .net, .scn, .cs or .cdf file", source.name)
    chosen = {}
    for kind in kinds:
        nearest = _shallowest(files[kind])
        if kind == "scn" and nomination is not None:
            chosen[kind] = naming.named(files[kind], os.fspath(nomination))
        elif len(nearest) > 1 and kind != "scn":
            names = name_some(source.name for source in nearest)
            raise InputError(f"there are {len(nearest)} .{kind} files, but a network has one: {names}")
        elif nearest:
            chosen[kind] = nearest[0]
            if kind == "scn" and len(files[kind]) > 1 and (len(nearest) > 1 or nearest[0].depth):
                name = naming.names_of(files[kind])[files[kind].index(nearest[0])]
                notify(
                    f"there are {len(files[kind])} nominations; using {name!r} "
                    "(choose another with nomination= or --nomination)"
                )
    return chosen


def _shallowest(sources: list[Source]) -> list[Source]:
    """A file that the user named comes before one in a folder, and that before one in a subfolder."""
    depth = min((source.depth for source in sources), default=0)
    return [source for source in sources if source.depth == depth]
