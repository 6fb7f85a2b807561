"""SQLite: one writer at a time, so a write transaction is its own lock."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any
from urllib.parse import quote, urlencode

import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert

from awl.stores.dbm.files import create_like, explained, make_folder
from awl.stores.errors import MissingStoreError, StoreError
from awl.stores.location import Location, StoreOptions
from awl.stores.sql.dialect import Column, Dialect, Updates, on_conflict
from awl.stores.values import Reader, about, always, boolean, one_of, read_all, seconds

# As SQLAlchemy and DBD::SQLite spell them.
_OPTIONS: dict[str, Reader] = {
    "timeout": seconds,
    "mode": one_of("ro", "rw", "rwc"),
    "readonly": boolean,
    "vfs": str,
    "cache": one_of("private"),
    **dict.fromkeys(("uri", "sqlite_unicode", "sqlite_use_immediate_transaction"), always(True)),
    **dict.fromkeys(("check_same_thread", "immutable", "nolock"), always(False)),
}


class Sqlite(Dialect):
    error = sqlite3.Error

    def __init__(self, location: Location, options: StoreOptions) -> None:
        super().__init__(location, options)
        location.warnings.extend(about(name, "is ignored") for name, _ in location.query if name not in _OPTIONS)
        given = read_all((pair for pair in location.query if pair[0] in _OPTIONS), _OPTIONS, location.warnings)
        query: dict[str, str] = {name: given[name] for name in ("vfs", "cache") if name in given}
        query["mode"] = "ro" if given.get("mode") == "ro" or given.get("readonly") else "rw"
        self._timeout, self._uri_query = given.get("timeout", options.timeout), urlencode(query)

    def engine(self, create: bool) -> sa.Engine:
        path = os.path.abspath(self.location.database)
        with explained(path, sqlite3.Error):
            if not os.path.exists(path) and not create:
                raise MissingStoreError(f"{path}: no such file")
            if not os.path.exists(path):
                make_folder(os.path.dirname(path))
                create_like(path, path, self.options.file_mode)
            if os.path.isdir(path) or not os.access(path, os.R_OK):
                raise StoreError(f"{path}: {'is a directory' if os.path.isdir(path) else 'Permission denied'}")
            if create and not os.path.getsize(path):
                with closing(self._connect(path)) as connection:
                    _try_wal(connection)
        return sa.create_engine(
            "sqlite://", creator=lambda: self._connect(path), poolclass=sa.QueuePool, hide_parameters=True
        )

    def _connect(self, path: str) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"file:{quote(os.fsencode(path))}?{self._uri_query}",
            uri=True,
            timeout=self._timeout,
            isolation_level=None,
            check_same_thread=False,
        )
        connection.text_factory = lambda raw: raw.decode("utf-8", "surrogateescape")
        if connection.execute("PRAGMA journal_mode").fetchone() == ("wal",):
            connection.execute("PRAGMA synchronous = NORMAL")
        return connection

    @contextmanager
    def exclusive(self, connection: sa.Connection, names: Sequence[bytes]) -> Iterator[None]:
        connection.exec_driver_sql("BEGIN IMMEDIATE")
        yield
        connection.commit()

    def from_epoch(self, seconds: Column) -> Column:
        return sa.func.datetime(seconds, "unixepoch")

    def to_epoch(self, timestamp: Column) -> Column:
        return sa.func.strftime("%s", timestamp)

    def upsert(self, table: sa.Table, values: dict[str, Any], updates: Updates) -> sa.Insert:
        return on_conflict(insert(table).values(values).inline(), table, updates)

    def compact(self, connection: sa.Connection, table: str) -> None:
        connection.exec_driver_sql("VACUUM")
        connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")


def _try_wal(connection: sqlite3.Connection) -> None:
    try:
        connection.execute("PRAGMA journal_mode = WAL")
    except sqlite3.OperationalError as error:
        if "locked" not in str(error):  # else another process is setting up the same new file
            raise
