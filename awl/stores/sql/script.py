"""A message as one script: it locks, reads, writes and commits in a single round trip.

It does what `TableStore.update` does, with each decision as a condition in SQL. Two rare cases need an answer
before the write: an `ip=none` entry that must move, and a damaged entry. Then the script writes nothing.
A change of records is two scripts, since Python decides between its read and its write.
Values are quoted by the driver. Only names, and numbers of our own, are spliced in.
"""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from awl.history import Entry, EntrySlot
from awl.records import CLOCK_SLACK, Record, RecordKey
from awl.stores.base import Snapshot, Update
from awl.stores.sql.queries import EntryQueries, RecordQueries
from awl.stores.sql.server import Answer, Frame, Server

_RECORD_COLUMNS = ("username", "owner", "name", "weight", "total", "time", "note")


class SqlFragments:
    """The parts of a script that depend only on the tables."""

    def __init__(self, server: Server, sql: sa.Dialect, entries: EntryQueries, records: RecordQueries) -> None:
        def text(expression: sa.ColumnElement[Any]) -> str:
            return str(expression.compile(dialect=sql))

        quote = sql.identifier_preparer.quote
        self.server, self.entries = server, entries
        self.entry_table = sql.identifier_preparer.format_table(entries.table)
        self.record_table = sql.identifier_preparer.format_table(records.table)
        self._old_record = quote(records.table.name)
        self._on_duplicate_record = server.on_duplicate(records.table.info["key"])
        self.overwrite = f"{self._on_duplicate_record} " + ", ".join(
            f"{name} = {server.inserted.format(name)}" for name in Record._fields[1:]
        )

        count, old = quote(entries.count), quote(entries.table.name)
        has_column = "signedby" in entries.codecs
        used = text(server.to_epoch(sa.column("last_hit"))) if entries.has_dates else "NULL"
        self.entry_columns = f"ip, {count}, totscore, {used}"
        self.sound = f"{count} >= 1 AND abs(totscore) < 1e308"
        self.address = "username = %(at_username)s AND email = %(at_email)s"
        self.signer = "signedby = %(at_signedby)s"
        self.own = "ip = %(at_ip)s" + f" AND {self.signer}" * has_column
        self.fallback = "ip = 'none'" + " AND signedby = ''" * has_column

        row = {name: f"%(at_{name})s" for name in entries.codecs} | {count: "1", "totscore": "%(total)s"}
        changes = {count: f"{old}.{count} + 1", "totscore": f"{old}.totscore + %(total)s"}
        if entries.has_dates:
            row["last_hit"] = changes["last_hit"] = text(server.from_epoch(sa.column("used"))).replace(
                "used", "%(used)s"
            )
        self.offer_entry = (
            f"INSERT INTO {self.entry_table} ({', '.join(row)}) SELECT {', '.join(row.values())} FROM (SELECT 1) one"
        )
        self.add_to_entry = f"{server.on_duplicate([*map(quote, entries.table.info['key'])])} " + ", ".join(
            f"{name} = {value}" for name, value in changes.items()
        )

    def add_to_record(self, half_life: float) -> str:
        """`Record.plus`. The time is set last, since MySQL's later assignments see earlier ones."""
        old, new = self._old_record, self.server.offered
        now = time.time()
        is_future = f"{old}.time > {now + CLOCK_SLACK:.17e} AND {new}.time <= {now + CLOCK_SLACK:.17e}"
        when = {old: f"CASE WHEN {is_future} THEN {now:.17e} ELSE {old}.time END", new: f"{new}.time"}

        def faded(row: str, other: str, column: str) -> str:
            if math.isinf(half_life):
                return f"{row}.{column}"
            # PostgreSQL takes an underflow for an error.
            halvings = f"least(({when[other]} - {when[row]}) / {float(half_life):.17e}, 500)"
            return (
                f"CASE WHEN {when[other]} > {when[row]} AND abs({row}.{column}) > 1e-150 "
                f"THEN {row}.{column} * power(0.5, {halvings}) ELSE {row}.{column} END"
            )

        sums = ", ".join(f"{name} = {faded(old, new, name)} + {faded(new, old, name)}" for name in ("weight", "total"))
        return f"{self._on_duplicate_record} {sums}, note = {new}.note, time = greatest({when[old]}, {new}.time)"


class _Trip:
    """The `statements` and `values` of one round trip."""

    def __init__(self, fragments: SqlFragments, frame: Frame, statements: Iterable[str] = ()) -> None:
        self._fragments, self._frame = fragments, frame
        self.statements = list(statements)
        self.values: dict[str, Any] = {}
        self._record_reads: list[int] = []

    def records(self, answers: Sequence[Answer]) -> dict[RecordKey, Record]:
        """Those that were read. Raises StoreError if the frame did not get its locks."""
        self._fragments.server.check_locked(self._frame, answers)
        found = [RecordQueries.record(row) for index in self._record_reads for row in answers[index].rows]
        return {record.key: record for record in found}

    def _add(self, statement: str) -> int:
        self.statements.append(statement)
        return len(self.statements) - 1

    def _bind(self, value: object) -> str:
        name = f"v{len(self.values)}"
        self.values[name] = value
        return f"%({name})s"

    def _select(self, what: str, lock: bool) -> int:
        if lock and self._frame.lock_reads:
            return self._add(f"SELECT {self._fragments.server.read_hint} {what} {self._frame.lock_reads}")
        return self._add(f"SELECT {what}")

    def _at(self, keys: Iterable[RecordKey]) -> str:
        names: dict[tuple[str, str], list[str]] = {}
        for key in keys:
            names.setdefault(key[:2], []).append(self._bind(key.name))
        return " OR ".join(
            f"username = {self._bind(user)} AND owner = {self._bind(owner)} AND name IN ({', '.join(bound)})"
            for (user, owner), bound in names.items()
        )

    def _read_records(self, keys: Iterable[RecordKey], lock: bool) -> None:
        if where := self._at(keys):
            what = f"{', '.join(_RECORD_COLUMNS)} FROM {self._fragments.record_table} WHERE {where}"
            self._record_reads.append(self._select(what, lock))

    def _put(self, records: Iterable[Record]) -> str:
        rows = ", ".join(f"({', '.join(map(self._bind, (*record.key, *record[1:])))})" for record in records)
        fragments = self._fragments
        return (
            f"INSERT INTO {fragments.record_table} ({', '.join(_RECORD_COLUMNS)}) VALUES {rows} {fragments.overwrite}"
        )

    def _delete(self, key: RecordKey) -> str:
        """Just one: given a list, InnoDB may scan the table, and lock other owners' rows."""
        return f"DELETE FROM {self._fragments.record_table} WHERE {self._at([key])}"


class ChangeRead(_Trip):
    """The first trip of `Store.change`, which locks and reads.

    Locks on gaps do not exclude each other, so changes that miss the same rows would deadlock again and again. Where
    reads lock, they first queue for one row of the owner's. It is deleted at once, but stays locked to the end.
    """

    def __init__(self, fragments: SqlFragments, frame: Frame, keys: Sequence[RecordKey]) -> None:
        super().__init__(fragments, frame, frame.begin)
        if frame.lock_reads:
            turn = keys[0]._replace(name="!lock")
            self.statements += [fragments.server.limited(self._put([Record(turn, 0, 0, 0)])), self._delete(turn)]
        self._read_records(keys, lock=True)


class ChangeWrite(_Trip):
    """The second trip, which writes, deletes and commits."""

    def __init__(self, fragments: SqlFragments, frame: Frame, changed: Mapping[RecordKey, Record | None]) -> None:
        super().__init__(fragments, frame)
        if records := sorted(filter(None, changed.values())):
            self._add(self._put(records))
        self.statements += [self._delete(key) for key, record in changed.items() if record is None]
        self.statements += ["COMMIT" if changed else "ROLLBACK", *frame.release]


class Script(_Trip):
    """Send `statements` with `values`, and give the answers to `snapshot`.

    Without `has_records`, that table is not named. A `trial` needs all the rights of a message, and keeps nothing.
    """

    def __init__(
        self, fragments: SqlFragments, frame: Frame, update: Update, has_records: bool, trial: bool = False
    ) -> None:
        super().__init__(fragments, frame, frame.begin)
        self._update = update
        self._entry_read: int | None = None
        self._entry_write: int | None = None
        slot, receipt = update.slot, update.receipt
        written = {record.key: record for record in (*([receipt] if receipt else []), *update.adds)}
        others = [key for key in update.reads if key not in written] if has_records else []

        # Locks come in the order of `TableStore.update`, and before the reads that take none.
        if frame.lock_reads:
            self._read_records(written, lock=True)
        if slot:
            self._read_entries(slot, lock=update.score is not None)
        self._read_records(others if frame.lock_reads else [*written, *others], lock=False)

        conditions = [frame.locked or "1 = 1"]
        if trial and not fragments.server.rolls_back:
            conditions.append("1 = 0")
        if receipt:
            conditions.append(f"NOT EXISTS (SELECT 1 FROM {fragments.record_table} r WHERE {self._at([receipt.key])})")
        if slot and update.score is not None:
            conditions.append(self._is_plain(slot))
            self.values |= fragments.entries.row(Entry(slot, 1, update.score))
            self._entry_write = self._add(
                f"{fragments.offer_entry} WHERE {' AND '.join(conditions)} {fragments.add_to_entry}"
            )
        if written:
            self._write_records(sorted(written.values()), " AND ".join(conditions))
        if trial:
            self._add(f"DELETE FROM {fragments.entry_table} WHERE 1 = 0")
        self.statements += ["ROLLBACK" if trial else "COMMIT", *frame.release]

    def snapshot(self, answers: Sequence[Answer]) -> Snapshot | None:
        """None if the update has yet to be made."""
        records = self.records(answers)
        slot, receipt = self._update.slot, self._update.receipt
        earlier = records.get(receipt.key) if receipt else None
        if self._entry_write is not None and not earlier and not answers[self._entry_write].changed:
            return None
        entries = self._history(slot, answers[self._entry_read].rows) if slot and self._entry_read is not None else []
        return Snapshot(records, earlier, entries)

    def _history(self, slot: EntrySlot, rows: Sequence[Sequence[Any]]) -> list[Entry]:
        own: list[Entry] = []
        fallback: list[Entry] = []
        for matches, base, *figures in rows:
            entry = EntryQueries.entry(["", "", base, "", *figures])
            if entry.damage:
                continue
            if matches:
                own.append(entry._replace(slot=slot._replace(base=entry.slot.base) if slot.signer else slot))
            elif slot.fallback:
                fallback.append(entry._replace(slot=slot.fallback))
        return own or fallback

    def _write_records(self, records: Sequence[Record], condition: str) -> None:
        first, *rest = ([self._bind(value) for value in (*record.key, *record[1:])] for record in records)
        named = [f"{value} AS {name}" for value, name in zip(first, _RECORD_COLUMNS, strict=True)]
        rows = " UNION ALL ".join(f"SELECT {', '.join(row)}" for row in (named, *rest))
        self._add(
            f"INSERT INTO {self._fragments.record_table} ({', '.join(_RECORD_COLUMNS)}) SELECT * FROM ({rows}) offered "
            f"WHERE {condition} {self._fragments.add_to_record(self._update.half_life)}"
        )

    def _matches(self, slot: EntrySlot) -> str:
        return self._fragments.signer if slot.signer else self._fragments.own

    def _scope(self, slot: EntrySlot) -> str:
        fragments = self._fragments
        fallback = f" OR {fragments.fallback}" if slot.fallback else ""
        return f"{fragments.entry_table} e WHERE {fragments.address} AND ({self._matches(slot)}{fallback})"

    def _read_entries(self, slot: EntrySlot, lock: bool) -> None:
        self.values |= self._fragments.entries.at(slot)
        what = f"{self._matches(slot)} AS matches, {self._fragments.entry_columns} FROM {self._scope(slot)}"
        self._entry_read = self._select(what, lock)

    def _is_plain(self, slot: EntrySlot) -> str:
        """The slot's entry is not damaged (0), and it has history (1) or there is no fallback (2) to move."""
        fragments = self._fragments
        rank = (
            f"CASE WHEN {fragments.sound} THEN CASE WHEN {self._matches(slot)} THEN 1 ELSE 2 END "
            f"WHEN {fragments.own} THEN 0 END"
        )
        return f"(SELECT coalesce(min({rank}), 1) FROM {self._scope(slot)}) = 1"
