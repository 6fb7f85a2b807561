"""All that differs between the three databases: connecting, locking, times and upserts."""

import hashlib
import math
import os
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa

from awl.stores.dbm.files import create_like, explained, make_folder
from awl.stores.errors import MissingStoreError, StoreError
from awl.stores.location import Location, StoreOptions

Column = sa.ColumnElement[Any]
Updates = Callable[[Any], list[tuple[str, Any]]]
"""Given the row that was offered, the columns to set where it is already there, in order."""


class Dialect(ABC):
    def __init__(self, location: Location, options: StoreOptions) -> None:
        self.location = location
        self.options = options

    @abstractmethod
    def engine(self, create: bool) -> sa.Engine: ...

    @abstractmethod
    @contextmanager
    def exclusive(self, connection: sa.Connection, names: Sequence[bytes]) -> Iterator[None]:
        """Run a write transaction, and commit it, while no other holds one of these names."""

    @abstractmethod
    def from_epoch(self, seconds: Column) -> Column: ...

    @abstractmethod
    def to_epoch(self, timestamp: Column) -> Column: ...

    @abstractmethod
    def upsert(self, table: sa.Table, values: dict[str, Any], updates: Updates) -> sa.Insert: ...

    @abstractmethod
    def compact(self, connection: sa.Connection, table: str) -> None:
        """`table` is quoted, and the connection is in autocommit."""

    def holds_unicode(self, connection: sa.Connection) -> bool:
        """Whether text columns keep all of Unicode, and tell its characters apart."""
        return True

    def widen_ip(self, table: str) -> str | None:
        """The statement that widens the `ip` column; None if widths are not enforced."""
        return None

    def _server_engine(self, driver: str, **connect_args: Any) -> sa.Engine:
        place = self.location
        host, port = place.hosts[0] if place.hosts else (None, None)
        url = sa.URL.create(
            driver,
            place.user or None,
            place.password or None,
            host or None,
            port,
            place.database or None,
            dict(place.query),
        )
        return sa.create_engine(
            url,
            connect_args={name: value for name, value in connect_args.items() if name not in url.query},
            isolation_level="READ COMMITTED",
            pool_size=self.options.pool_size,
            pool_timeout=self.options.timeout,
            pool_pre_ping=True,
            pool_use_lifo=True,
            hide_parameters=True,
        )


def _on_conflict(insert: Any, table: sa.Table, updates: Updates) -> sa.Insert:
    statement: sa.Insert = insert.on_conflict_do_update(
        index_elements=table.info["key"], set_=dict(updates(insert.excluded))
    )
    return statement


class Sqlite(Dialect):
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
            f"file:{quote(os.fsencode(path))}?mode=rw",
            uri=True,
            timeout=self.options.timeout,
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
        from sqlalchemy.dialects.sqlite import insert

        return _on_conflict(insert(table).values(values).inline(), table, updates)

    def compact(self, connection: sa.Connection, table: str) -> None:
        connection.exec_driver_sql("VACUUM")
        connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")


def _try_wal(connection: sqlite3.Connection) -> None:
    try:
        connection.execute("PRAGMA journal_mode = WAL")
    except sqlite3.OperationalError as error:
        if "locked" not in str(error):  # else another process is setting up the same new file
            raise


class Postgresql(Dialect):
    def engine(self, create: bool) -> sa.Engine:
        return self._server_engine(
            "postgresql+psycopg",
            client_encoding="utf8",
            connect_timeout=max(2, math.ceil(self.options.timeout)),
            # A server that vanishes without a word must not keep a thread for hours.
            keepalives_idle=10,
            keepalives_interval=5,
            tcp_user_timeout=30_000,
        )

    @contextmanager
    def exclusive(self, connection: sa.Connection, names: Sequence[bytes]) -> Iterator[None]:
        numbers = sorted(int.from_bytes(hashlib.sha256(name).digest()[:7], "big") for name in names)
        # One round trip. All that is spliced in is numbers, and PostgreSQL evaluates them in order.
        calls = [f"set_config('lock_timeout', '{self.options.timeout * 1000:.0f}', true)"]
        calls += [f"pg_advisory_xact_lock(:n{index})" for index in range(len(numbers))]
        connection.execute(sa.text("SELECT " + ", ".join(calls)), {f"n{i}": n for i, n in enumerate(numbers)})
        yield
        connection.commit()

    def from_epoch(self, seconds: Column) -> Column:
        return sa.func.to_timestamp(seconds)

    def to_epoch(self, timestamp: Column) -> Column:
        return sa.extract("epoch", sa.cast(timestamp, sa.TIMESTAMP(timezone=True)))

    def upsert(self, table: sa.Table, values: dict[str, Any], updates: Updates) -> sa.Insert:
        from sqlalchemy.dialects.postgresql import insert

        return _on_conflict(insert(table).values(values).inline(), table, updates)

    def compact(self, connection: sa.Connection, table: str) -> None:
        connection.exec_driver_sql(f"VACUUM FULL {table}")

    def holds_unicode(self, connection: sa.Connection) -> bool:
        return bool(connection.exec_driver_sql("SHOW server_encoding").scalar() in ("UTF8", "SQL_ASCII"))

    def widen_ip(self, table: str) -> str:
        return f"ALTER TABLE {table} ALTER COLUMN ip TYPE varchar(40);"


class Mysql(Dialect):
    def engine(self, create: bool) -> sa.Engine:
        return self._server_engine(
            "mysql+pymysql",
            charset="utf8mb4",
            connect_timeout=self.options.timeout,
            read_timeout=max(30, 20 * self.options.timeout),
            write_timeout=max(30, 20 * self.options.timeout),
        )

    @contextmanager
    def exclusive(self, connection: sa.Connection, names: Sequence[bytes]) -> Iterator[None]:
        """Named locks serve MyISAM too, which has no transactions."""
        try:
            for name in sorted(hashlib.sha256(name).hexdigest()[:32] for name in names):
                if not connection.scalar(sa.select(sa.func.get_lock(f"awl:{name}", self.options.timeout))):
                    raise StoreError(f"{self.location}: timed out waiting for a lock")
            yield
            connection.commit()
        except BaseException:
            connection.invalidate()  # closing the session frees its locks
            raise
        if names:
            connection.exec_driver_sql("DO RELEASE_ALL_LOCKS()")

    def from_epoch(self, seconds: Column) -> Column:
        return sa.func.from_unixtime(sa.func.greatest(seconds, 86400))

    def to_epoch(self, timestamp: Column) -> Column:
        return sa.func.unix_timestamp(timestamp)

    def upsert(self, table: sa.Table, values: dict[str, Any], updates: Updates) -> sa.Insert:
        from sqlalchemy.dialects.mysql import insert

        statement = insert(table).values(values).inline()
        return statement.on_duplicate_key_update(updates(statement.inserted))

    def compact(self, connection: sa.Connection, table: str) -> None:
        connection.exec_driver_sql(f"OPTIMIZE TABLE {table}").fetchall()

    def holds_unicode(self, connection: sa.Connection) -> bool:
        return False  # the usual collations take é for e

    def widen_ip(self, table: str) -> str:
        return f"ALTER TABLE {table} MODIFY ip varchar(40) NOT NULL DEFAULT '';"


DIALECTS: dict[str, type[Dialect]] = {"sqlite": Sqlite, "postgresql": Postgresql, "mysql": Mysql}
