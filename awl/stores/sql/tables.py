"""Finds the two tables in the database, or creates them."""

import time
from typing import Any

import sqlalchemy as sa

from awl.stores.errors import MissingStoreError, StoreError
from awl.stores.sql import schema
from awl.stores.sql.dialect import Dialect
from awl.stores.sql.queries import EntryQueries, RecordQueries

_LOOK_AGAIN = 1.0


def find_entries(connection: sa.Connection, dialect: Dialect, create: bool) -> EntryQueries:
    wanted = schema.entry_table(dialect.options.table, dialect.location.kind)
    if not dialect.exists(connection, wanted):
        if not create:
            raise MissingStoreError(f"{dialect.location}: there is no table {wanted.fullname}")
        dialect.create(connection, wanted, schema.keep_last_hit(connection, wanted))
    table = sa.Table(wanted.name, sa.MetaData(), schema=wanted.schema, autoload_with=connection)
    keys = [table.primary_key.columns.keys()]
    if not keys[0]:
        inspector = sa.inspect(connection)
        unique: list[Any] = [*inspector.get_unique_constraints(table.name, table.schema)]
        indexes = [index for index in inspector.get_indexes(table.name, table.schema) if index["unique"]]
        keys += [list(map(str, found["column_names"])) for found in (*unique, *indexes)]
    table.info["key"] = next((key for key in keys if {"email", "ip"} <= set(key)), ["email"])
    queries = EntryQueries(table, dialect, dialect.holds_unicode(connection))
    if "ip" not in table.info["key"]:
        raise StoreError(f"{dialect.location}: table {table.name} needs a primary key on ({', '.join(queries.codecs)})")
    # Without it in the key, a signed entry would be added to the unsigned one.
    queries.has_signers &= "signedby" in table.info["key"]
    dialect.adapt_to(connection, table)
    return queries


class RecordTable:
    """Our own table. One that this login may not read counts as missing: SpamAssassin's login knows only its own."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self.queries = RecordQueries(schema.record_table(dialect.options.table), dialect)
        self.is_there = False
        self._next_look = 0.0

    @property
    def is_due(self) -> bool:
        """Whether a message should look for it again."""
        return not self.is_there and time.monotonic() >= self._next_look

    def look_again(self) -> None:
        """Have the next caller look, if it was missing."""
        self._next_look = 0.0

    def forget(self) -> None:
        self.is_there, self._next_look = False, 0.0

    def look(self, connection: sa.Connection) -> RecordQueries | None:
        if not self.is_there:
            if self._dialect.can_read(connection, self.queries.table):
                self._dialect.adapt_to(connection, self.queries.table)
                self.is_there = True
            self._next_look = time.monotonic() + _LOOK_AGAIN
        return self.queries if self.is_there else None

    def as_last_seen(self, connection: sa.Connection) -> RecordQueries | None:
        return self.look(connection) if self.is_there or self.is_due else None

    def ensure(self, connection: sa.Connection) -> None:
        """For a caller that will store records."""
        if self.look(connection):
            return
        table = self.queries.table
        try:
            self._dialect.create(connection, table)
        except sa.exc.DBAPIError as error:
            cause = f"cannot create the table {table.fullname} ({error.orig})"
        else:
            if self.look(connection):
                return
            cause = f"this login may not read the table {table.fullname}"
        kind = self._dialect.location.kind
        advice = "" if kind == "sqlite" else f". conf/sql/{kind}.sql has the table and the rights that it needs"
        raise StoreError(self._dialect.location.explain(cause + advice))
