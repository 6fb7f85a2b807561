"""PostgreSQL. A writer holds advisory locks, which end with its transaction."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import psycopg
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from awl.stores.errors import StoreError
from awl.stores.location import Location, StoreOptions
from awl.stores.sql.dialects.base import Column, Updates, on_conflict, quoted
from awl.stores.sql.dialects.server import KEEPALIVE_IDLE, KEEPALIVE_INTERVAL, SILENCE_MS, Frame, Server
from awl.stores.sql.options.postgresql import read_options


class Postgresql(Server):
    error = psycopg.Error
    offered = "excluded"

    def __init__(self, location: Location, options: StoreOptions) -> None:
        super().__init__(location, options)
        # Of these only the encoding goes to the server, and PgBouncer knows that one.
        self._arguments: dict[str, Any] = {
            "client_encoding": "utf8",
            "connect_timeout": max(2, math.ceil(options.timeout)),
            "keepalives_idle": KEEPALIVE_IDLE,
            "keepalives_interval": KEEPALIVE_INTERVAL,
            "tcp_user_timeout": SILENCE_MS,
            "prepare_threshold": None,
            **read_options(location),
            "autocommit": True,
        }

    def engine(self, create: bool) -> sa.Engine:
        return self._pooled(
            "postgresql+psycopg://", lambda: psycopg.connect(**self._arguments), use_native_hstore=False
        )

    def frame(self, names: Sequence[bytes]) -> Frame:
        begin = [
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            f"SET LOCAL lock_timeout = {math.ceil(self.options.timeout * 1000)}",
        ]
        numbers = sorted(int.from_bytes(hashlib.sha256(name).digest()[:7], "big") for name in names)
        if numbers:  # PostgreSQL evaluates them in order
            begin.append("SELECT " + ", ".join(f"pg_advisory_xact_lock({number})" for number in numbers))
        return Frame(begin)

    def on_duplicate(self, key: Sequence[str]) -> str:
        return f"ON CONFLICT ({', '.join(key)}) DO UPDATE SET"

    def is_lost(self, driver: Any) -> bool:
        return bool(driver.closed)

    def is_conflict(self, error: BaseException) -> bool:
        return getattr(getattr(error, "orig", error), "sqlstate", None) in ("40001", "40P01")

    def is_read_only(self, error: BaseException) -> bool:
        return isinstance(error, psycopg.errors.ReadOnlySqlTransaction)

    def _cursor(self, driver: Any) -> Any:
        return psycopg.ClientCursor(driver)

    def _descriptor(self, driver: Any) -> int:
        return int(driver.fileno())

    def from_epoch(self, seconds: Column) -> Column:
        return sa.func.to_timestamp(seconds)

    def to_epoch(self, timestamp: Column) -> Column:
        return sa.extract("epoch", sa.cast(timestamp, sa.TIMESTAMP(timezone=True)))

    def upsert(self, table: sa.Table, values: dict[str, Any], updates: Updates) -> sa.Insert:
        return on_conflict(insert(table).values(values).inline(), table, updates)

    def can_read(self, connection: sa.Connection, table: sa.Table) -> bool:
        query = sa.text("SELECT has_any_column_privilege(to_regclass(:name), 'SELECT')")
        return bool(connection.scalar(query, {"name": quoted(connection, table)}))

    def hides(self, connection: sa.Connection, table: sa.Table) -> bool:
        return self.exists(connection, table)

    def compact(self, connection: sa.Connection, table: str) -> None:
        """VACUUM passes over another's table with a mere warning, which a setting can hide. So look for new files."""
        files = sa.text(
            "SELECT pg_relation_filenode(oid) FROM pg_class WHERE relkind = 'r' AND (oid = to_regclass(:name) "
            "OR oid IN (SELECT inhrelid FROM pg_inherits WHERE inhparent = to_regclass(:name) AND relispartition))"
        )
        before = set(connection.scalars(files, {"name": table}))
        connection.exec_driver_sql(f"VACUUM FULL {table}")
        if before & set(connection.scalars(files, {"name": table})):
            raise StoreError(
                f"{self.location}: PostgreSQL did not compact {table}, which this login does not own. "
                f"As its owner, run: VACUUM FULL {table};"
            )

    def holds_unicode(self, connection: sa.Connection) -> bool:
        return bool(connection.exec_driver_sql("SHOW server_encoding").scalar() in ("UTF8", "SQL_ASCII"))

    def widen_ip(self, table: str) -> str:
        return f"ALTER TABLE {table} ALTER COLUMN ip TYPE varchar(40);"
