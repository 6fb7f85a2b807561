"""The statements on the two tables. Values are always bound."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import sqlalchemy as sa

from awl.history import Entry, EntrySlot
from awl.records import Record, RecordKey
from awl.stores.base import Item, chunks
from awl.stores.errors import StoreError
from awl.stores.sql.dialect import Dialect, Locking
from awl.stores.sql.schema import TextCodec
from awl.stores.table import Table

_SLOT_COLUMNS = ("username", "email", "ip", "signedby")
_SQLITE_KEYS = 333
"""A key takes up to three variables, and before 3.32 SQLite allows 999 in a query."""


class EntryQueries:
    """Built once for the table as it was found."""

    def __init__(self, table: sa.Table, dialect: Dialect, holds_unicode: bool) -> None:
        self.table = table
        c = table.c
        self.count = count = "msgcount" if "msgcount" in c else "count"
        if missing := [name for name in ("username", "email", "ip", count, "totscore") if name not in c]:
            raise StoreError(f"{dialect.location}: table {table.name} is no AWL table: it lacks {', '.join(missing)}")
        self.has_signers, self.has_dates = "signedby" in c, "last_hit" in c
        names = [name for name in _SLOT_COLUMNS if name in c]
        enforces_width = dialect.widen_ip(table.name) is not None
        self.codecs = {name: TextCodec(c[name], holds_unicode, enforces_width) for name in names}

        def equal(*columns: str) -> sa.ColumnElement[bool]:
            return sa.and_(*(c[name] == sa.bindparam(f"at_{name}") for name in columns if name in c))

        self.select = sa.select(
            c.username,
            c.email,
            c.ip,
            c.signedby if self.has_signers else sa.null(),
            sa.type_coerce(c[count], sa.types.NullType()),
            sa.type_coerce(c.totscore, sa.types.NullType()),
            dialect.to_epoch(c.last_hit) if self.has_dates else sa.null(),
        )
        self.get = self.select.where(equal(*names))
        self.signed = self.select.where(equal("username", "email", "signedby"))
        self.of_address = self.select.where(equal("username", "email"))
        self.of_addresses = self.select.where(equal("username"), c.email.in_(sa.bindparam("emails", expanding=True)))
        self.delete = sa.delete(table).where(equal(*names))
        self.delete_unchanged = self.delete.where(c[count] == sa.bindparam("messages"))
        self.delete_address = sa.delete(table).where(equal("username", "email"))

        row: dict[str, Any] = {name: sa.bindparam(f"at_{name}") for name in names}
        figures: dict[str, Any] = {"totscore": sa.bindparam("total"), count: sa.bindparam("messages")}
        dates = {"last_hit": dialect.from_epoch(sa.bindparam("used", type_=sa.Double))} if self.has_dates else {}
        row |= dates | figures
        changing = [*dates, *figures]  # the count last: MySQL's later assignments see earlier ones
        self.put = dialect.upsert(table, row, lambda new: [(name, new[name]) for name in changing])
        self.add = dialect.upsert(
            table, row, lambda new: [(name, new[name] if name in dates else c[name] + new[name]) for name in changing]
        )
        self.merge = dialect.upsert(
            table,
            row,
            lambda new: [(name, sa.case((c[count] <= new[count], new[name]), else_=c[name])) for name in changing],
        )

    def at(self, slot: EntrySlot) -> dict[str, Any]:
        return {
            f"at_{name}": codec.encode(part) for (name, codec), part in zip(self.codecs.items(), slot, strict=False)
        }

    def row(self, entry: Entry) -> dict[str, Any]:
        used = int(time.time() if entry.used is None else entry.used)
        return {**self.at(entry.slot), "messages": entry.messages, "total": entry.total, "used": used}

    @staticmethod
    def entry(row: Sequence[Any]) -> Entry:
        *names, messages, total, used = row
        return Entry.checked(EntrySlot(*map(TextCodec.decode, names)), messages, total, float(used or 0) or None)


class RecordQueries:
    def __init__(self, table: sa.Table, dialect: Dialect) -> None:
        self.table = table
        c = table.c
        self.select = sa.select(table)
        owned = (c.username == sa.bindparam("at_user"), c.owner == sa.bindparam("at_owner"))
        self.of_owner = self.select.where(*owned)
        self.get = self.select.where(*(c[name].in_(sa.bindparam(name, expanding=True)) for name in table.info["key"]))
        self.delete_owner = sa.delete(table).where(*owned)
        self.delete = self.delete_owner.where(c.name == sa.bindparam("at_name"))
        self.delete_unchanged = self.delete.where(c.time == sa.bindparam("at_time"))
        row: dict[str, Any] = {column.name: sa.bindparam(column.name) for column in table.columns}
        self.put = dialect.upsert(table, row, lambda new: [(name, new[name]) for name in Record._fields[1:]])

    @staticmethod
    def at(key: RecordKey) -> dict[str, Any]:
        return {f"at_{name}": part for name, part in key._asdict().items()}

    @staticmethod
    def record(row: Sequence[Any]) -> Record:
        return Record(RecordKey(*row[:3]), *row[3:])


class SqlTable(Table):
    """`records()` gives the statements on our own table, or None while there is no such table."""

    def __init__(
        self,
        connection: sa.Connection,
        entries: EntryQueries,
        records: Callable[[], RecordQueries | None],
        locking: Locking | None,
    ) -> None:
        self.connection = connection
        self._run = connection.execute
        self._entries = entries
        self._records = records
        self._locking = locking

    def _read(self, query: Any, values: dict[str, Any]) -> sa.CursorResult[Any]:
        return self._run(self._locking(query) if self._locking else query, values)

    def get(self, slot: EntrySlot) -> Entry | None:
        row = self._read(self._entries.get, self._entries.at(slot)).first()
        return None if row is None else self._entries.entry(row)._replace(slot=slot)

    def signed(self, slot: EntrySlot) -> list[Entry]:
        return [self._entries.entry(row) for row in self._read(self._entries.signed, self._entries.at(slot))]

    def put(self, entry: Entry) -> None:
        self._run(self._entries.put, self._row(entry))

    def add(self, slot: EntrySlot, old: Entry | None, messages: int, total: float) -> None:
        """`n = n + 1` in the database, so that a writer that takes no lock loses us nothing."""
        statement = self._entries.put if old and old.damage else self._entries.add
        self._run(statement, self._row(Entry(slot, messages, total)))

    def delete(self, slot: EntrySlot) -> None:
        self._run(self._entries.delete, self._entries.at(slot))

    def delete_address(self, user: str, address: str) -> int:
        return self._run(self._entries.delete_address, self._entries.at(EntrySlot(user, address, ""))).rowcount

    def get_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]:
        if not keys or (records := self._records()) is None:
            return {}
        wanted = set(keys)
        if self.connection.dialect.name == "sqlite" and len(wanted) > _SQLITE_KEYS:
            self.connection.exec_driver_sql("SAVEPOINT reading")  # so that all the queries see the same moment
            found = [self.get_records(chunk) for chunk in chunks(sorted(wanted), _SQLITE_KEYS)]
            self.connection.exec_driver_sql("RELEASE reading")
            return {key: record for part in found for key, record in part.items()}
        parts = [sorted(set(column)) for column in zip(*keys, strict=True)]
        rows = self._read(records.get, dict(zip(records.table.info["key"], parts, strict=True)))
        return {record.key: record for record in map(records.record, rows) if record.key in wanted}

    def put_records(self, records: Sequence[Record]) -> None:
        if records and (queries := self._records()):
            names = queries.table.columns.keys()
            self._run(queries.put, [dict(zip(names, (*item.key, *item[1:]), strict=True)) for item in records])

    def delete_record(self, key: RecordKey) -> None:
        if records := self._records():
            self._run(records.delete, records.at(key))

    def delete_owner(self, user: str, owner: str) -> int:
        records = self._records()
        return self._run(records.delete_owner, records.at(RecordKey(user, owner, ""))).rowcount if records else 0

    def remove(self, item: Item, if_unchanged: bool) -> bool:
        """The check is in the statement, so it needs no lock."""
        if not if_unchanged:
            return super().remove(item, if_unchanged)
        if isinstance(item, Entry):
            return bool(self._run(self._entries.delete_unchanged, self._entries.row(item)).rowcount)
        records = self._records()
        return bool(
            records and self._run(records.delete_unchanged, {**records.at(item.key), "at_time": item.time}).rowcount
        )

    def merge(self, items: Sequence[Item], overwrite: bool) -> list[Item]:
        """The statement compares again, for a writer that takes no lock."""
        entries = [item for item in items if isinstance(item, Entry)]
        passed: list[Item] = []
        forced, offered = [], []
        for entry, old in zip(entries, [None] * len(entries) if overwrite else self._get_all(entries), strict=True):
            if overwrite or (old and old.damage):
                forced.append(self._row(entry))
            elif old and old.messages > entry.messages:
                passed.append(entry)
            else:
                offered.append(self._row(entry))
        for statement, rows in ((self._entries.put, forced), (self._entries.merge, offered)):
            if rows:
                self._run(statement, rows)
        return passed + super().merge([item for item in items if isinstance(item, Record)], overwrite)

    def _get_all(self, entries: Sequence[Entry]) -> list[Entry | None]:
        """What is at each one's slot, in one query for each list."""
        row_keys = [tuple(self._entries.at(entry.slot).values()) for entry in entries]
        emails: dict[Any, set[Any]] = {}
        for user, email, *_ in row_keys:
            emails.setdefault(user, set()).add(email)
        there = {}
        for user, wanted in emails.items():
            for row in self._run(self._entries.of_addresses, {"at_username": user, "emails": list(wanted)}):
                old = self._entries.entry(row)
                _, *row_key = self._entries.at(old.slot).values()
                there[(user, *row_key)] = old
        return [there.get(row_key) for row_key in row_keys]

    def _row(self, entry: Entry) -> dict[str, Any]:
        if entry.slot.signer and not self._entries.has_signers:
            raise StoreError(f"table {self._entries.table.name} has no signedby column, so it cannot hold signers")
        return self._entries.row(entry)
