"""MLflow's SQLite store, mlflow.db. It is opened read-only, and may be in use."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from optsched.errors import InputError
from optsched.files.text import printable
from optsched.logs.formats.series import in_order_of_time
from optsched.logs.source import MLFLOW, Collector, Source

MARK = b"SQLite format 3"
# MLflow stores infinity as the largest float, and NaN as 0 with a flag.
_LARGEST = np.finfo(float).max
_ENTRIES = """
    SELECT timestamp, step, CASE WHEN is_nan THEN NULL ELSE value END FROM metrics
    WHERE run_uuid = ? AND key = ? ORDER BY timestamp, step
"""


def parse(file: Path, head: bytes, asked: frozenset[str], run_name: str | None) -> Iterator[Source]:
    """A source for each run that has metrics and is not deleted; or for the one of that name."""
    path = printable(str(file))
    # Even to read a store with a write-ahead log, SQLite makes files beside it, unless told not to.
    is_at_rest = head[18:19] == b"\2" and not Path(f"{file}-wal").exists()
    address = f"{file.absolute().as_uri()}?mode=ro{'&immutable=1' * is_at_rest}"
    try:
        with closing(sqlite3.connect(address, uri=True)) as store:
            tables = store.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            if not {"runs", "metrics", "params"} <= {name for (name,) in tables}:
                raise InputError(f"{path} is an SQLite database, but not MLflow's; export a CSV.")
            runs = _runs(store)
            if not runs:
                raise InputError(f"{path} has no run with metrics.")
            wanted = (run_name or "").lower().removeprefix("'")
            named = {key: name for key, name in runs.items() if wanted in (name.lower(), key)}
            for key, name in (named or runs).items():
                collector = Collector(path, MLFLOW, asked, "entry")
                collector.source.run = run_name if named and wanted == key and run_name else name
                yield _source(store, key, collector)
    except (sqlite3.Error, ValueError, TypeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Cannot read {path} as MLflow's store: {printable(str(error))}."
        ) from error


def _runs(store: sqlite3.Connection) -> dict[str, str]:
    """Each run's id and name. The id is added to a name that several share."""
    found = store.execute(
        "SELECT run_uuid, name FROM runs WHERE lifecycle_stage IS NOT 'deleted' AND EXISTS "
        "(SELECT 1 FROM metrics WHERE metrics.run_uuid = runs.run_uuid) ORDER BY start_time"
    )
    runs = {str(key): printable(str(name or key))[:100] for key, name in found}
    names, counts = np.unique([name.lower() for name in runs.values()], return_counts=True)
    shared = set(names[counts > 1].tolist())
    return {
        key: f"{n} {printable(key[:8])}" if n.lower() in shared else n for key, n in runs.items()
    }


def _source(store: sqlite3.Connection, run: str, collector: Collector) -> Source:
    params = store.execute("SELECT key, value FROM params WHERE run_uuid = ?", (run,))
    collector.source.settings = {str(key).lower(): value for key, value in params}
    collector.wants("step")
    series = []
    for (key,) in store.execute("SELECT DISTINCT key FROM metrics WHERE run_uuid = ?", (run,)):
        if collector.wants(str(key).strip().lower()):
            entries = np.fromiter(store.execute(_ENTRIES, (run, key)), (float, 3))
            entries[np.abs(entries[:, 2]) == _LARGEST, 2] *= np.inf
            series.append((str(key), entries))
    return in_order_of_time(collector, series)
