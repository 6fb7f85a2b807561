"""A list in an SQL table, which is used as it is found, or created where there is none."""

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import sqlalchemy as sa

from awl.history import Entry, EntrySlot, Record, RecordKey, Size
from awl.key import to_bytes
from awl.stores.errors import MissingStoreError, StoreError, StoreSettingError
from awl.stores.location import Location, StoreOptions
from awl.stores.sql import schema
from awl.stores.sql.dialects import DIALECTS
from awl.stores.sql.queries import EntryQueries, RecordQueries, SqlTable
from awl.stores.table import TableStore

_PAGE = 2000
_LONGEST_BASE = 39
_SQLITE_CAUSES = {
    "disk image is malformed": "file is cut short or damaged",
    "attempt to write a readonly database": "SQLite needs to write to the file and its folder, even to read it",
}


class SqlStore(TableStore):
    def __init__(self, location: Location, options: StoreOptions, create: bool) -> None:
        self.name = str(location)
        self._location = location
        self._dialect = DIALECTS[location.kind](location, options)
        self._engine = self._dialect.engine(create)
        self._records = RecordQueries(schema.record_table(options.table), self._dialect)
        self._records_exist = False
        self._batches: dict[int, SqlTable] = {}
        try:
            self._entries = self._find_table(schema.entry_table(options.table), create)
        except TypeError as error:  # the driver does not know an option in the URL
            raise StoreSettingError(location.explain(error)) from None
        except StoreError:
            self._engine.dispose()
            raise
        self.holds_signers, self.holds_dates = self._entries.has_signers, self._entries.has_dates
        width = self._entries.codecs["ip"].width
        if width < _LONGEST_BASE:
            self.warnings = (
                f"{self.name}: the ip column is {width} characters wide, too narrow for IPv6. "
                f"Mend it with: {self._dialect.widen_ip(options.table)}",
            )

    def _find_table(self, wanted: sa.Table, create: bool) -> EntryQueries:
        if create:
            self._create(wanted, schema.keep_last_hit)
        with self._connect() as connection:
            if not _exists(connection, wanted):
                raise MissingStoreError(f"{self.name}: there is no table {wanted.fullname}")
            table = sa.Table(wanted.name, sa.MetaData(), schema=wanted.schema, autoload_with=connection)
            keys = [table.primary_key.columns.keys()]
            if not keys[0]:
                inspector = sa.inspect(connection)
                unique: list[Any] = [*inspector.get_unique_constraints(table.name, table.schema)]
                indexes = [index for index in inspector.get_indexes(table.name, table.schema) if index["unique"]]
                keys += [list(map(str, found["column_names"])) for found in (*unique, *indexes)]
            table.info["key"] = next((key for key in keys if {"email", "ip"} <= set(key)), ["email"])
            queries = EntryQueries(table, self._dialect, self._dialect.holds_unicode(connection))
        if "ip" not in table.info["key"]:
            raise StoreError(f"{self.name}: table {table.name} needs a primary key on ({', '.join(queries.codecs)})")
        # Without it in the key, a signed entry would be added to the unsigned one.
        queries.has_signers &= "signedby" in table.info["key"]
        return queries

    def _create(self, table: sa.Table, then: Callable[[sa.Connection, sa.Table], None] | None = None) -> None:
        with self._connect() as connection:
            if _exists(connection, table):
                return
            connection.rollback()
            with self._dialect.exclusive(connection, [b"create"]):
                if not _exists(connection, table):
                    table.create(connection)
                    if then is not None:
                        then(connection, table)

    @contextmanager
    def _connect(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection
        except sa.exc.SQLAlchemyError as error:
            cause = str(getattr(error, "orig", None) or error)
            for said, meant in _SQLITE_CAUSES.items():
                cause = cause.replace(said, meant)
            raise StoreError(self._location.explain(cause)) from None

    @contextmanager
    def _transaction(
        self, write: bool, owners: Collection[tuple[str, str]] = (), records: bool = False
    ) -> Iterator[SqlTable]:
        if batch := self._batches.get(threading.get_ident()):
            if records and not self._records_exist:
                self._records.table.create(batch.connection, checkfirst=True)
            yield batch
            return
        if records and not self._records_exist:
            self._create(self._records.table)
        names = [to_bytes(f"{self._entries.table.name}\0{user}\0{owner}") for user, owner in owners]
        with self._connect() as connection, self._dialect.exclusive(connection, names) if write else nullcontext():
            yield SqlTable(connection, self._entries, lambda: self._record_queries(connection))

    def batch(self) -> AbstractContextManager[object]:
        """SQLite has one writer at a time anyway. On a server, a batch would hold locks too long."""
        return self._sqlite_batch() if self._location.kind == "sqlite" else nullcontext()

    @contextmanager
    def _sqlite_batch(self) -> Iterator[None]:
        existed = self._records_exist
        with self._transaction(write=True) as table:
            self._batches[threading.get_ident()] = table
            try:
                yield
            finally:
                del self._batches[threading.get_ident()]
                self._records_exist = existed  # the batch that created the table may yet fail
        if not existed:
            with self._connect() as connection:
                self._record_queries(connection)

    def _record_queries(self, connection: sa.Connection) -> RecordQueries | None:
        self._records_exist = self._records_exist or _exists(connection, self._records.table)
        return self._records if self._records_exist else None

    def entries(self, of: tuple[str, str] | None = None, *, dated: bool = True) -> Iterator[Entry]:
        queries = self._entries
        if of is None:
            return map(queries.entry, self._walk(queries.select, queries.table.c.username, queries.table.c.email))
        return map(queries.entry, self._rows(queries.of_address, queries.at(EntrySlot(*of, ""))))

    def size(self) -> Size:
        with self._connect() as connection:

            def rows(table: sa.Table) -> int:
                return int(connection.execute(sa.select(sa.func.count()).select_from(table)).scalar_one())

            return Size(rows(self._entries.table), rows(self._records.table) if self._record_queries(connection) else 0)

    def sample(self, size: int) -> list[EntrySlot]:
        return [self._entries.entry(row).slot for row in self._rows(self._entries.select.limit(size))]

    def records(self, of: tuple[str, str] | None = None) -> Iterator[Record]:
        with self._connect() as connection:
            queries = self._record_queries(connection)
        if queries is None:
            return iter(())
        if of is None:
            return map(queries.record, self._walk(queries.select, queries.table.c.username, queries.table.c.owner))
        return map(queries.record, self._rows(queries.of_owner, queries.at(RecordKey(*of, ""))))

    def _rows(self, query: sa.Executable, values: dict[str, Any] | None = None) -> Sequence[sa.Row[Any]]:
        with self._connect() as connection:
            return connection.execute(query, values).all()

    def _walk(self, select: Any, user: sa.Column[Any], name: sa.Column[Any]) -> Iterator[sa.Row[Any]]:
        """Page by page along the primary key. One long query would lock a MyISAM table."""
        for (username,) in self._rows(sa.select(user).distinct().order_by(user)):
            rest = [user == username]
            while True:
                last = self._rows(sa.select(name).where(*rest).order_by(name).offset(_PAGE).limit(1))
                bound = _as_read(last[0][0]) if last else None
                yield from self._rows(select.where(*rest, *([name <= bound] if last else [])).order_by(name))
                if not last:
                    break
                rest = [user == username, name > bound]

    def probe(self, records: bool = False) -> None:
        with self._transaction(write=True, records=records) as table:
            table.connection.execute(self._entries.probe)

    def compact(self) -> None:
        with self._connect() as connection:
            if self._location.kind != "sqlite":
                connection.execution_options(isolation_level="AUTOCOMMIT")
            for table in (self._entries.table, self._records.table):
                if _exists(connection, table):
                    self._dialect.compact(connection, connection.dialect.identifier_preparer.format_table(table))

    def close(self) -> None:
        self._engine.dispose()


def _exists(connection: sa.Connection, table: sa.Table) -> bool:
    return sa.inspect(connection).has_table(table.name, table.schema)


def _as_read(value: str | bytes) -> Any:
    """A value to compare with the column that it came from. Only SQLite holds text that is not UTF-8."""
    if isinstance(value, str) and not schema.is_unicode(value):
        return sa.cast(sa.literal(to_bytes(value)), sa.Text)
    return value
