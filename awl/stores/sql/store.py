"""A list in an SQL table, which is used as it is found, or created where there is none."""

import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import sqlalchemy as sa

from awl.history import Entry, EntrySlot
from awl.key import NO_NETWORK, to_bytes
from awl.records import Record, RecordKey
from awl.stores.base import Item, RecordEdit, Size, Snapshot, Update
from awl.stores.errors import HiddenRecordsError, StoreError
from awl.stores.location import Location, StoreOptions
from awl.stores.sql import schema
from awl.stores.sql.connections import Connections, LostError, ReadOnlyError, RefusedError, dialect_for
from awl.stores.sql.dialect import quoted
from awl.stores.sql.queries import SqlTable
from awl.stores.sql.script import ChangeRead, ChangeWrite, Script, SqlFragments
from awl.stores.sql.server import Server
from awl.stores.sql.tables import RecordTable, find_entries
from awl.stores.table import TableStore

_PAGE = 2000
_LONGEST_BASE = 39
_PROBE_KEY = RecordKey("", "probe", "probe")


class SqlStore(TableStore):
    def __init__(self, location: Location, options: StoreOptions, create: bool) -> None:
        self.name = str(location)
        self._dialect = dialect = dialect_for(location, options)
        self._connections = Connections(dialect, create)
        self._connect = self._connections.connect
        self._retry_on_conflict = self._connections.retry_on_conflict
        self._records = RecordTable(dialect)
        self._batches: dict[int, SqlTable] = {}
        try:
            with self._connect() as connection:
                self._entries = find_entries(connection, dialect, create)
                hidden = self._why_no_records(connection)
        except StoreError:
            self.close()
            raise
        self._fragments: SqlFragments | None = None
        if isinstance(dialect, Server):
            self._fragments = SqlFragments(
                dialect, self._connections.engine.dialect, self._entries, self._records.queries
            )
        self.holds_signers, self.holds_dates = self._entries.has_signers, self._entries.has_dates
        width = self._entries.codecs["ip"].width
        if width < _LONGEST_BASE:
            self.warnings = (
                f"{self.name}: the ip column is {width} characters wide, too narrow for IPv6. "
                f"Mend it with: {dialect.widen_ip(options.table)}",
            )
        if hidden:
            self.blind_spot = f"{hidden}, so any reports and other records are left out"
            self.warnings = (*self.warnings, self.blind_spot)

    def _why_no_records(self, connection: sa.Connection) -> StoreError | None:
        """None if they can be read, or if there are none."""
        table = self._records.queries.table
        if self._records.look(connection) or (is_there := self._dialect.hides(connection, table)) is False:
            return None
        kind = StoreError if is_there else HiddenRecordsError
        return kind(f"{self.name}: this login may not read the table {table.fullname}")

    def update(self, update: Update) -> Snapshot:
        if self._fragments:
            before = self._retry_on_conflict(partial(self._in_one_trip, self._fragments, update))
            if before is not None:
                return before
        return self._retry_on_conflict(partial(super().update, update))

    def correct(self, slot: EntrySlot, score: float | None, receipt: Record | None = None) -> Record | None:
        self._records.look_again()
        return self._retry_on_conflict(partial(super().correct, slot, score, receipt))

    def change(self, keys: Sequence[RecordKey], change: RecordEdit) -> None:
        work = partial(self._in_two_trips, self._fragments) if self._fragments else super().change
        self._retry_on_conflict(partial(work, keys, change))

    def find_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]:
        self._records.look_again()
        return super().find_records(keys)

    def replace(self, user: str, address: str, entries: Sequence[Entry]) -> int:
        self._records.look_again()
        return self._retry_on_conflict(partial(super().replace, user, address, entries))

    def merge(self, items: Sequence[Item], *, overwrite: bool = False) -> list[Item]:
        return self._retry_on_conflict(partial(super().merge, items, overwrite=overwrite))

    def discard(self, items: Sequence[Item], *, if_unchanged: bool = True) -> list[Item]:
        self._records.look_again()
        return self._retry_on_conflict(partial(super().discard, items, if_unchanged=if_unchanged))

    def probe(self, records: bool = False) -> None:
        """A message's own statements, rolled back."""
        slot, record = EntrySlot("", "probe", NO_NETWORK), Record(_PROBE_KEY, 1.0, 0.0, 0.0)
        if self._fragments:
            update = Update(adds=[record] if records else [], reads=[record.key], slot=slot, score=0.0)
            self._retry_on_conflict(partial(self._in_one_trip, self._fragments, update, trial=True))
            return
        with self._transaction(write=True, records=records) as table:
            table.connection.exec_driver_sql("SAVEPOINT probe")
            table.get_records([record.key])
            table.add(slot, table.get(slot), 1, 0.0)
            table.put_records([record] if records else [])
            table.connection.exec_driver_sql("ROLLBACK TO probe")

    def _in_one_trip(self, fragments: SqlFragments, update: Update, trial: bool = False) -> Snapshot | None:
        """None if the update needs the longer way."""
        update = update._replace(slot=update.slot and self._held(update.slot))
        writes_records = bool(update.adds or update.receipt)
        if writes_records:
            self._ensure_records()
        elif update.reads and self._records.is_due:
            with self._connect() as connection:
                self._records.look(connection)
        has_records = writes_records or self._records.is_there
        try:
            return self._send(fragments, update, has_records, trial)
        except ReadOnlyError:
            pass
        except LostError:
            if (writes_records or update.score is not None) and not (
                update.receipt or trial
            ):  # it may have been counted, and nothing would tell
                raise
        except RefusedError:
            if not (has_records and (writes_records or update.reads) and self._has_lost_records()):
                raise
            if writes_records:
                self._ensure_records()
            has_records = writes_records
        return self._send(fragments, update, has_records, trial)

    def _send(self, fragments: SqlFragments, update: Update, has_records: bool, trial: bool) -> Snapshot | None:
        owners = {record.key[:2] for record in (*update.adds, update.receipt) if record}
        if update.slot and update.score is not None:
            owners.add(update.slot[:2])
        script = Script(fragments, fragments.server.frame(self._lock_names(owners)), update, has_records, trial)
        with self._connections.sending(fragments.server) as send:
            answers = send(script.statements, script.values)
        return script.snapshot(answers)

    def _in_two_trips(self, fragments: SqlFragments, keys: Sequence[RecordKey], change: RecordEdit) -> None:
        self._ensure_records()
        frame = fragments.server.frame(self._lock_names([keys[0][:2]]))
        read = ChangeRead(fragments, frame, keys)
        with self._connections.sending(fragments.server) as send:
            found = read.records(send(read.statements, read.values))
            before = dict.fromkeys(keys) | found
            changed = {key: new for key, new in change(found).items() if key not in before or before[key] != new}
            write = ChangeWrite(fragments, frame, changed)
            send(write.statements, write.values)

    def _has_lost_records(self) -> bool:
        """Whether our table has been dropped, or the right to read it withdrawn."""
        with self._connect() as connection:
            if self._dialect.can_read(connection, self._records.queries.table):
                return False
        self._records.forget()
        return True

    def _ensure_records(self) -> None:
        if not self._records.is_there:
            with self._connect() as connection:
                self._records.ensure(connection)

    def _lock_names(self, owners: Collection[tuple[str, str]]) -> list[bytes]:
        return [to_bytes(f"{self._entries.table.name}\0{user}\0{owner}") for user, owner in owners]

    @contextmanager
    def _transaction(
        self, write: bool, owners: Collection[tuple[str, str]] = (), records: bool = False
    ) -> Iterator[SqlTable]:
        if batch := self._batches.get(threading.get_ident()):
            if records and not self._records.look(batch.connection):
                self._records.queries.table.create(batch.connection)
                self._records.look_again()
            yield batch
            return
        if records:
            self._ensure_records()
        with (
            self._connect() as connection,
            self._dialect.exclusive(connection, self._lock_names(owners)) if write else nullcontext() as locking,
        ):
            yield SqlTable(connection, self._entries, partial(self._records.as_last_seen, connection), locking)

    def batch(self) -> AbstractContextManager[object]:
        """SQLite has one writer at a time anyway. On a server, a batch would hold locks too long."""
        return nullcontext() if isinstance(self._dialect, Server) else self._sqlite_batch()

    @contextmanager
    def _sqlite_batch(self) -> Iterator[None]:
        existed = self._records.is_there
        try:
            with self._transaction(write=True) as table:
                self._batches[threading.get_ident()] = table
                try:
                    yield
                finally:
                    del self._batches[threading.get_ident()]
        except BaseException:
            if not existed:  # if the batch created the table, that is undone
                self._records.forget()
            raise

    def entries(self, of: tuple[str, str] | None = None, *, dated: bool = True) -> Iterator[Entry]:
        queries = self._entries
        if of is None:
            return map(queries.entry, self._walk(queries.select, queries.table.c.username, queries.table.c.email))
        return map(queries.entry, self._rows(queries.of_address, queries.at(EntrySlot(*of, ""))))

    def size(self) -> Size:
        with self._connect() as connection:

            def rows(table: sa.Table) -> int:
                return int(connection.execute(sa.select(sa.func.count()).select_from(table)).scalar_one())

            if hidden := self._why_no_records(connection):
                raise hidden
            records = self._records.look(connection)
            return Size(rows(self._entries.table), rows(records.table) if records else 0)

    def sample(self, size: int) -> list[EntrySlot]:
        return [self._entries.entry(row).slot for row in self._rows(self._entries.select.limit(size))]

    def records(self, of: tuple[str, str] | None = None) -> Iterator[Record]:
        with self._connect() as connection:
            if of is None and (hidden := self._why_no_records(connection)):  # a backup must be whole
                raise hidden
            queries = self._records.look(connection)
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

    def compact(self) -> None:
        """A table that is passed over does not keep the other from its turn."""
        failures = []
        with self._connect() as connection:
            records = self._records.look(connection)
            for table in (self._entries.table, *([records.table] if records else [])):
                try:
                    self._dialect.compact(connection, quoted(connection, table))
                except StoreError as error:
                    failures.append(str(error))
        if failures:
            raise StoreError(" ".join(failures))

    def close(self) -> None:
        self._connections.engine.dispose()


def _as_read(value: str | bytes) -> Any:
    """A value to compare with the column that it came from. Only SQLite holds text that is not UTF-8."""
    if isinstance(value, str) and not schema.is_unicode(value):
        return sa.cast(sa.literal(to_bytes(value)), sa.Text)
    return value
