"""What nominations are called, where folders hold files of the same name."""

import os
from collections import Counter
from collections.abc import Sequence

from gasjax._errors import InputError, name_some
from gasjax._io.sources import Source, file_source
from gasjax._network.values import suggestion


def names_of(sources: Sequence[Source]) -> list[str]:
    """Each file's stem, behind as many of its folders as tell it from the others."""
    paths = [[*_parts(source.name)[:-1], source.stem] for source in sources]
    names = [source.stem for source in sources]
    for length in range(2, max(map(len, paths), default=0) + 1):
        counts = Counter(names)
        names = [
            name if counts[name] == 1 else "/".join(path[-length:])
            for name, path in zip(names, paths, strict=True)
        ]
    return names


def named(sources: Sequence[Source], name: str) -> Source:
    """The nomination of that name, or else the file at that path, or else the one whose path holds it."""
    matches = [source for source in sources if name in (source.stem, source.base_name, source.name)]
    if not matches and os.path.isfile(name):
        return file_source(name)
    matches = matches or [source for source in sources if _ends_in(source, name)]
    matches = matches or [source for source in sources if name in source.base_name]
    if not matches and len(_parts(name)) > 1:
        matches = [source for source in sources if "/".join(_parts(name)) in "/".join(_parts(source.name))]
    if len(matches) > 1:
        raise InputError(f"{len(matches)} nominations match {name!r}: {name_some(names_of(matches))}")
    if not matches:
        hint = suggestion(name, names_of(sources))
        raise InputError(f"none of the {len(sources)} nominations is called {name!r}{hint}")
    return matches[0]


def _ends_in(source: Source, name: str) -> bool:
    """The file's ending may be left out."""
    wanted = _parts(name)
    folders = _parts(source.name)[:-1]
    return any([*folders, last][-len(wanted) :] == wanted for last in (source.stem, source.base_name))


def _parts(path: str) -> list[str]:
    return [part for part in path.replace("\\", "/").split("/") if part not in ("", ".")]
