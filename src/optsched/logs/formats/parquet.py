"""Parquet, through pyarrow. Only the columns that may matter are loaded."""

from pathlib import Path

import numpy as np

from optsched.errors import InputError, require_extra
from optsched.files.text import printable
from optsched.logs import limits, names
from optsched.logs.formats import frames
from optsched.logs.source import Collector, Column, Source

MARK = b"PAR1"


def parse(file: Path, asked: frozenset[str]) -> Source:
    path = printable(str(file))
    require_extra("pyarrow", "parquet", f"Reading {path}")
    import pyarrow as pa
    import pyarrow.parquet as pq

    listing = Collector(path, "", asked)
    try:
        with file.open("rb") as stream:
            store = pq.ParquetFile(stream)
            kept = [
                column.name
                for column in store.schema_arrow
                if pa.types.is_struct(column.type)
                or listing.wants(column.name.strip().lower())
                or column.name.lower() in names.LABELS
            ]
            if store.metadata.num_rows * len(kept) > limits.MAX_VALUES:
                raise InputError(f"{path} has more than the limit of {limits.MAX_VALUES:,} values.")
            table = store.read(kept, use_threads=False).flatten()
    except pa.ArrowException as error:
        raise InputError(f"{path} is a damaged Parquet file: {printable(str(error))}") from error
    columns = {name: table[name] for name in table.column_names}
    source = frames.parse(frames.as_table(columns, path), asked) if kept else listing.source
    # Unlike a frame, Parquet tells a NaN from a blank.
    for name, column in columns.items():
        if (key := name.strip().lower()) in source.columns and pa.types.is_floating(column.type):
            rows = np.flatnonzero(np.asarray(column.is_valid()))
            source.columns[key] = Column(rows + 1, np.asarray(column, dtype=float)[rows])
    source.names = list(dict.fromkeys(listing.finish().names + source.names))
    return source
