"""Stream the tables of a batch into one Parquet or CSV file."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from gasjax._errors import InputError
from gasjax._io.cells import guarded

# A Parquet writer keeps a record of every column of every row group, so the groups must not be small.
_GROUP_BYTES = 2**26
_GROUP_PARTS = 256


def writer_for(target: Path) -> Callable[[Path, Iterable[pa.Table]], None]:
    """It takes where to write, and at least one table."""
    writers = {".parquet": _write_parquet, ".pq": _write_parquet, ".csv": _write_csv}
    if target.suffix.lower() not in writers:
        raise InputError("--out must end in .parquet or .csv", str(target))
    return writers[target.suffix.lower()]


def _write_parquet(path: Path, tables: Iterable[pa.Table]) -> None:
    groups = _grouped(tables)
    first = next(groups)
    text = [field.name for field in first.schema if field.type == pa.string() and field.name != "scenario"]
    # Measured numbers neither repeat nor compress, and the attempt takes longer than solving for them.
    options = {"use_dictionary": text, "compression": "none", "write_statistics": ["scenario", "status"]}
    with pyarrow.parquet.ParquetWriter(path, first.schema, **options) as writer:
        for group in chain([first], groups):
            writer.write_table(group)


def _write_csv(path: Path, tables: Iterable[pa.Table]) -> None:
    with pa.OSFile(str(path), "wb") as file:
        for number, table in enumerate(tables):
            options = pyarrow.csv.WriteOptions(include_header=not number)
            pyarrow.csv.write_csv(
                pa.table(list(map(_as_text, table.columns)), table.column_names), file, options
            )


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """No id may become a formula in a spreadsheet."""
    if column.type != pa.string():
        return column
    encoded = column.combine_chunks().dictionary_encode()
    return pa.array(map(guarded, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _grouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Small parts are joined as they come, since each costs memory for every column whatever its rows."""
    held: list[pa.Table] = []
    size = 0
    for table in tables:
        held.append(table)
        size += table.nbytes
        if size >= _GROUP_BYTES:
            yield pa.concat_tables(held)
            held, size = [], 0
        elif len(held) == _GROUP_PARTS:
            held = [pa.concat_tables(held).combine_chunks()]
    if held:
        yield pa.concat_tables(held)
